//! Enough of a page's header to find the next page, and to know its cost before decoding it.

use bytes::Bytes;

use super::thrift_check::{Cursor, I16, I64, STRUCT, check_shape};
use super::thrift_shapes::PAGE_HEADER;

// Values in parquet.thrift.
const DATA_PAGE: i64 = 0;
const DICTIONARY_PAGE: i64 = 2;
const DATA_PAGE_V2: i64 = 3;
const PLAIN_DICTIONARY: i64 = 2;
const DELTA_LENGTH_BYTE_ARRAY: i64 = 6;
const DELTA_BYTE_ARRAY: i64 = 7;
const RLE_DICTIONARY: i64 = 8;
const BIT_PACKED: i64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PageKind {
    Dictionary,
    /// Positions in the dictionary.
    Keys,
    Values,
    /// Strings that share their beginnings, and may decode to any size.
    Suffixes,
}

#[derive(Clone, Copy, Debug)]
pub struct PageHeader {
    pub kind: PageKind,
    /// With the header.
    pub stored_bytes: usize,
    pub uncompressed_bytes: usize,
    /// NULLs included.
    pub values: usize,
    /// Whether NULLs would be marked in the encoding that Parquet has deprecated.
    pub has_old_levels: bool,
    /// Whether its values start with a list of their lengths.
    pub lists_lengths: bool,
}

impl PageHeader {
    /// `None` unless `bytes` start with the header of a dictionary or data page.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        // By field id: the header's numbers, and those of the part for its kind of page.
        let (mut outer, mut inner) = ([-1; 5], [-1; 5]);
        let number = |into: &mut [i64; 5], cursor: &mut Cursor, id: i64, kind| match (id, kind) {
            (1..5, I16..=I64) => {
                cursor.integer().map(|value| into[id as usize] = i64::from(value as i32))
            }
            _ => cursor.skip(kind, 0),
        };
        check_shape(bytes, PAGE_HEADER).ok()?;
        let (mut cursor, mut parts) = (Cursor(bytes), Vec::new());
        let walk = cursor.fields(|cursor, id, kind| match (id, kind) {
            (5 | 7 | 8, STRUCT) => {
                parts.push(id);
                cursor.fields(|c, id, kind| number(&mut inner, c, id, kind))
            }
            _ => number(&mut outer, cursor, id, kind),
        });
        walk.ok()?;
        let encoding = match (outer[1], &parts[..]) {
            (DICTIONARY_PAGE, [7]) => None,
            (DATA_PAGE, [5]) => Some(inner[2]),
            (DATA_PAGE_V2, [8]) => Some(inner[4]),
            _ => return None,
        };
        let size = |value: i64| usize::try_from(value).ok();
        Some(Self {
            kind: match encoding {
                None => PageKind::Dictionary,
                Some(PLAIN_DICTIONARY | RLE_DICTIONARY) => PageKind::Keys,
                Some(DELTA_BYTE_ARRAY) => PageKind::Suffixes,
                Some(_) => PageKind::Values,
            },
            stored_bytes: bytes.len() - cursor.0.len() + size(outer[3])?,
            uncompressed_bytes: size(outer[2])?,
            values: size(inner[1])?,
            has_old_levels: outer[1] == DATA_PAGE && inner[3] == BIT_PACKED,
            lists_lengths: matches!(encoding, Some(DELTA_LENGTH_BYTE_ARRAY | DELTA_BYTE_ARRAY)),
        })
    }

    /// Takes the first page off `pages`, or nothing unless a whole one is there.
    pub fn split_off(pages: &mut Bytes) -> Option<(Self, Bytes)> {
        let header = Self::parse(pages).filter(|header| header.stored_bytes <= pages.len())?;
        Some((header, pages.split_to(header.stored_bytes)))
    }
}
