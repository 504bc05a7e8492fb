//! Checks on a page before the `parquet` crate decodes it.
//!
//! That decoder allocates whatever a page declares, and a failed allocation ends the process.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{CompressionCodec, Encoding, Type as PhysicalType};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};
use prost::encoding::decode_varint;

use super::inflate::{inflate, may_overrun};
use super::{PageHeader, PageKind, ParquetError, chunk_range, corrupt};
use crate::bit_pack::width_of;

/// A page that takes more to decode counts against the memory limit, and a put does not decode it.
pub const LARGE_PAGE_BYTES: u64 = 64 << 20;
/// A header is looked for in this many bytes, one after the other. Long ones hold statistics.
const HEADER_BYTES: [u64; 3] = [512, 64 << 10, 16 << 20];

impl PageHeader {
    /// Refuses sizes that the page's bytes cannot hold.
    pub fn check(
        &self,
        column: &ColumnDescriptor,
        codec: CompressionCodec,
    ) -> Result<(), ParquetError> {
        // The best ratio that each format can reach, rounded up.
        let best_ratio = match codec {
            CompressionCodec::UNCOMPRESSED => 1,
            CompressionCodec::SNAPPY => 32,
            CompressionCodec::LZ4 | CompressionCodec::LZ4_RAW => 256,
            CompressionCodec::GZIP => 1100,
            CompressionCodec::ZSTD => 1 << 19,
            _ => usize::MAX,
        };
        let Self { stored_bytes, uncompressed_bytes, values, .. } = *self;
        let name = column.path();
        if uncompressed_bytes > stored_bytes.saturating_mul(best_ratio) {
            return Err(corrupt(format!(
                "a page of column {name} declares {uncompressed_bytes} bytes in {stored_bytes}"
            )));
        }
        let room_bits = 8 * uncompressed_bytes as u64;
        if self.kind == PageKind::Dictionary && values as u64 > room_bits / plain_bits(column) {
            return Err(corrupt(format!(
                "a dictionary of column {name} declares {values} values in {uncompressed_bytes} bytes"
            )));
        }
        Ok(())
    }

    /// About the most that the library holds while it reads the page.
    pub fn peak_bytes(&self, column: &ColumnDescriptor) -> u64 {
        // Most pages are decoded a batch at a time. One row of a list may hold all of its page.
        let is_held_whole =
            self.kind == PageKind::Dictionary || self.lists_lengths || column.max_rep_level() > 0;
        let each = if is_held_whole { plain_bits(column) / 8 + 4 } else { 0 };
        self.uncompressed_bytes as u64 + self.values as u64 * each
    }
}

/// The least that a value takes in the plain encoding.
fn plain_bits(column: &ColumnDescriptor) -> u64 {
    match column.physical_type() {
        PhysicalType::BOOLEAN => 1,
        PhysicalType::INT32 | PhysicalType::FLOAT | PhysicalType::BYTE_ARRAY => 32,
        PhysicalType::INT64 | PhysicalType::DOUBLE => 64,
        PhysicalType::INT96 => 96,
        PhysicalType::FIXED_LEN_BYTE_ARRAY => (8 * column.type_length().max(0) as u64).max(1),
    }
}

/// Checks a chunk's page headers, as far as they can be read. Returns whether it is safe to decode
/// without further checks and in little memory.
pub(super) fn check_headers(
    file: &impl ChunkReader,
    chunk: &ColumnChunkMetaData,
    rows: u64,
) -> Result<bool, ParquetError> {
    let (column, mut rest) = (chunk.column_descr(), chunk_range(chunk));
    let (mut values, mut is_tame) = (0, true);
    while !rest.is_empty() {
        // Damage that declares nothing is kept, so that the other columns can be read.
        let Some(header) = first_header(file, &rest) else {
            return Ok(false);
        };
        header.check(column, chunk.compression_codec())?;
        is_tame &= !header.lists_lengths && header.peak_bytes(column) <= LARGE_PAGE_BYTES;
        values += if header.kind == PageKind::Dictionary { 0 } else { header.values as u64 };
        rest.start += header.stored_bytes as u64;
    }
    if values < rows {
        let name = column.path();
        return Err(corrupt(format!(
            "a row group declares {rows} rows, and {name} holds {values}"
        )));
    }
    Ok(is_tame)
}

fn first_header(file: &impl ChunkReader, pages: &Range<u64>) -> Option<PageHeader> {
    let left = pages.end - pages.start;
    let header = HEADER_BYTES.iter().find_map(|most| {
        PageHeader::parse(&file.get_bytes(pages.start, left.min(*most) as usize).ok()?)
    });
    header.filter(|header| header.stored_bytes as u64 <= left)
}

/// For a tame chunk that the library is about to decompress by itself.
pub(super) fn check_inflation(
    file: &impl ChunkReader,
    chunk: &ColumnChunkMetaData,
) -> Result<(), ParquetError> {
    let (codec, mut rest) = (chunk.compression_codec(), chunk_range(chunk));
    while may_overrun(codec)
        && let Some(header) = first_header(file, &rest)
    {
        let stored = file.get_bytes(rest.start, header.stored_bytes).map_err(corrupt)?;
        decompress_page(stored, chunk.column_descr_ptr(), codec)?;
        rest.start += header.stored_bytes as u64;
    }
    Ok(())
}

/// The page that `stored` holds, once its header has been checked.
pub fn decompress_page(
    stored: Bytes,
    column: ColumnDescPtr,
    codec: CompressionCodec,
) -> Result<Page, ParquetError> {
    let read = |codec| {
        let alone = ColumnChunkMetaData::builder(column.clone())
            .set_compression_codec(codec)
            .set_total_compressed_size(stored.len() as i64)
            .build();
        let pages = SerializedPageReader::new(Arc::new(stored.clone()), &alone?, 0, None);
        pages?.get_next_page()
    };
    let read = |codec| read(codec).map_err(corrupt)?.ok_or_else(|| corrupt("a page is empty"));
    let mut inflated = None;
    if may_overrun(codec) {
        let header = PageHeader::parse(&stored).ok_or_else(|| corrupt("a page has no header"))?;
        inflated = inflate(read(CompressionCodec::UNCOMPRESSED)?, codec, header.uncompressed_bytes)
            .map_err(|error| corrupt(format!("a page of column {} {error}", column.path())))?;
    }
    let page = inflated.map_or_else(|| read(codec), Ok)?;
    check_lengths(&page, &column).ok_or_else(|| {
        corrupt(format!("a page of column {} declares more lengths than values", column.path()))
    })?;
    Ok(page)
}

/// Two encodings of strings start with lists of lengths, which have counts of their own.
fn check_lengths(page: &Page, column: &ColumnDescriptor) -> Option<()> {
    let lists = match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => return Some(()),
    };
    let (values, mut rest) = (u64::from(page.num_values()), &page.buffer()[..]);
    match *page {
        Page::DataPage { rep_level_encoding, def_level_encoding, .. } => {
            let rep = (column.max_rep_level(), rep_level_encoding);
            for (most, encoding) in [rep, (column.max_def_level(), def_level_encoding)] {
                let len = match encoding {
                    _ if most == 0 => 0,
                    Encoding::RLE => 4 + u32::from_le_bytes(*rest.first_chunk()?) as usize,
                    _ => (values as usize * width_of(most as u32)).div_ceil(8),
                };
                rest = rest.get(len..)?;
            }
        }
        Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, .. } => {
            rest = rest.get(rep_levels_byte_len as usize + def_levels_byte_len as usize..)?;
        }
        Page::DictionaryPage { .. } => return None,
    }
    (0..lists).try_for_each(|_| skip_deltas(&mut rest, values))
}

/// Passes over delta-packed numbers. `None` if there are more than `most`, or they are cut short.
fn skip_deltas(rest: &mut &[u8], most: u64) -> Option<()> {
    if rest.is_empty() {
        return Some(());
    }
    let mut number = || decode_varint(rest).ok();
    let (block, parts, count, _first) = (number()?, number()?, number()?, number()?);
    let in_part = block.checked_div(parts).filter(|&numbers| numbers > 0 && count <= most)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        let _least = decode_varint(rest).ok()?;
        for &width in rest.split_off(..parts as usize)? {
            let len = if left > 0 { in_part.checked_mul(width.into())? / 8 } else { 0 };
            *rest = rest.get(len as usize..).unwrap_or_default();
            left = left.saturating_sub(in_part);
        }
    }
    Some(())
}
