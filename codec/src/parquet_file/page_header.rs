//! Enough of a page's header to find the next page, and to know its cost before decoding it.

use super::thrift_check::{Cursor, I32, STRUCT};

// Values in parquet.thrift.
const DATA_PAGE: i64 = 0;
const DICTIONARY_PAGE: i64 = 2;
const DATA_PAGE_V2: i64 = 3;
const PLAIN_DICTIONARY: i64 = 2;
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
}

impl PageHeader {
    /// `None` unless `bytes` start with a whole dictionary or data page.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        // By field id: the header's numbers, and those of the part for its kind of page.
        let (mut outer, mut inner) = ([-1; 5], [-1; 5]);
        let number = |into: &mut [i64; 5], cursor: &mut Cursor, id: i64, kind| match (id, kind) {
            (1..5, I32) => cursor.integer().map(|value| into[id as usize] = value),
            _ => cursor.skip(kind, 0),
        };
        let (mut cursor, mut parts) = (Cursor(bytes), Vec::new());
        let walk = cursor.fields(|cursor, id, kind| match (id, kind) {
            (5 | 7 | 8, STRUCT) => {
                parts.push(id);
                cursor.fields(|c, id, kind| number(&mut inner, c, id, kind))
            }
            _ => number(&mut outer, cursor, id, kind),
        });
        walk.ok()?;
        let kind = match (outer[1], &parts[..], inner[2], inner[4]) {
            (DICTIONARY_PAGE, [7], ..) => PageKind::Dictionary,
            (DATA_PAGE, [5], encoding, _) | (DATA_PAGE_V2, [8], _, encoding) => match encoding {
                PLAIN_DICTIONARY | RLE_DICTIONARY => PageKind::Keys,
                DELTA_BYTE_ARRAY => PageKind::Suffixes,
                _ => PageKind::Values,
            },
            _ => return None,
        };
        let size = |value: i64| usize::try_from(i32::try_from(value).ok()?).ok();
        let body = size(outer[3]).filter(|&body| body <= cursor.0.len())?;
        Some(Self {
            kind,
            stored_bytes: bytes.len() - cursor.0.len() + body,
            uncompressed_bytes: size(outer[2])?,
            values: size(inner[1])?,
            has_old_levels: outer[1] == DATA_PAGE && inner[3] == BIT_PACKED,
        })
    }
}
