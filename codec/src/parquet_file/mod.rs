//! What facstore needs to know of a Parquet file, checked once so that queries can rely on it.

mod arrow_types;
mod inflate;
mod nan_scan;
mod page_check;
mod page_header;
mod thrift_check;
mod thrift_shapes;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::ChunkReader;
use parquet::schema::types::SchemaDescPtr;

pub use arrow_types::fixed_bytes;
pub use inflate::may_overrun;
pub use page_check::{LARGE_PAGE_BYTES, decompress_page};
pub use page_header::{PageHeader, PageKind};
pub use thrift_check::{check_column_index, check_offset_index};

use crate::{Chunk, FormatError, Manifest, ParquetPart};

const MAGIC: &[u8] = b"PAR1";
const ENCRYPTED_MAGIC: &[u8] = b"PARE";
/// The footer's length and the closing magic number.
pub const TAIL_BYTES: u64 = 8;
const MAX_FOOTER_BYTES: u64 = 64 << 20;
/// Bounds the memory of one row bitmap at 128 MiB.
pub const MAX_ROW_GROUP_ROWS: usize = 1 << 30;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ParquetError {
    #[error("not a Parquet file: it does not start with PAR1")]
    NotParquet,
    #[error("truncated Parquet file: {0}")]
    Truncated(String),
    #[error("encrypted Parquet file: facstore has no keys to read it")]
    Encrypted,
    #[error("corrupt Parquet file: {0}")]
    Corrupt(String),
    #[error("unsupported Parquet file: {0}")]
    Unsupported(String),
}

fn corrupt(cause: impl std::fmt::Display) -> ParquetError {
    ParquetError::Corrupt(cause.to_string())
}

/// Runs a decoder that may panic on malformed bytes, and turns the panic into its message.
pub fn without_panic<T>(decode: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(decode)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("decoder failed").to_owned()
    })
}

/// A parsed footer whose chunks all lie inside the file, without overlap.
#[derive(Clone, Debug)]
pub struct Footer {
    pub metadata: Arc<ParquetMetaData>,
    /// The types in which the columns are decoded.
    pub schema: SchemaRef,
}

impl Footer {
    /// Checks a whole file, and returns its footer with what the manifest keeps of it.
    pub fn inspect(file: impl ChunkReader + 'static) -> Result<(Self, ParquetPart), ParquetError> {
        let bytes = footer_bytes(&file)?;
        let footer = Self::parse(&bytes, file.len())?;
        let mut is_tame = Vec::new();
        for group in footer.metadata.row_groups() {
            let rows = group.num_rows() as u64;
            for chunk in group.columns() {
                is_tame.push(rows > 0 && page_check::check_headers(&file, chunk, rows)?);
            }
        }
        let nan_chunks = without_panic(|| nan_scan::chunks_with_nan(file, &footer, &is_tame))
            .map_err(corrupt)??;
        Ok((footer, ParquetPart { footer: bytes, nan_chunks, declares_table: false }))
    }

    /// The footer that a manifest keeps, if its object is Parquet.
    pub fn of(manifest: &Manifest) -> Result<Option<Self>, FormatError> {
        let parse = |part: &ParquetPart| Self::parse(&part.footer, manifest.plan.size());
        manifest
            .parquet
            .as_ref()
            .map(parse)
            .transpose()
            .map_err(|e| FormatError::damaged("manifest", e))
    }

    /// `bytes` are the Thrift metadata at the end of a file of this size.
    pub fn parse(bytes: &[u8], file_size: u64) -> Result<Self, ParquetError> {
        thrift_check::check_footer(bytes)?;
        let decode = || {
            let metadata = ParquetMetaDataReader::decode_metadata(bytes).map_err(corrupt)?;
            let schema = arrow_types::decoded_schema(metadata.file_metadata())?;
            Ok(Self { metadata: Arc::new(metadata), schema })
        };
        let footer = without_panic(decode).map_err(corrupt)??;
        footer.check_chunks(file_size.saturating_sub(bytes.len() as u64 + TAIL_BYTES))?;
        Ok(footer)
    }

    pub fn rows(&self) -> u64 {
        self.metadata.row_groups().iter().map(|group| group.num_rows() as u64).sum()
    }

    /// The chunks of every row group that has rows, with their descriptions.
    pub fn chunks(&self) -> impl Iterator<Item = (Chunk, &ColumnChunkMetaData)> {
        let groups = self.metadata.row_groups().iter().enumerate();
        groups.filter(|(_, group)| group.num_rows() > 0).flat_map(|(row_group, group)| {
            group.columns().iter().map(move |c| (Chunk { range: chunk_range(c), row_group }, c))
        })
    }

    fn check_chunks(&self, data_end: u64) -> Result<(), ParquetError> {
        for group in self.metadata.row_groups() {
            if !(0..=MAX_ROW_GROUP_ROWS as i64).contains(&group.num_rows()) {
                return Err(ParquetError::Unsupported(format!(
                    "a row group declares {} rows; the limit is {MAX_ROW_GROUP_ROWS}",
                    group.num_rows()
                )));
            }
        }
        let mut chunks: Vec<_> = self.chunks().collect();
        chunks.sort_by_key(|(chunk, _)| chunk.range.start);
        let mut free_from = MAGIC.len() as u64;
        for (Chunk { range, row_group }, column) in chunks {
            let name = || format!("column {} of row group {row_group}", column.column_path());
            if column.file_path().is_some_and(|path| !path.is_empty()) {
                return Err(ParquetError::Unsupported(format!("{} is in another file", name())));
            }
            if range.end > data_end {
                return Err(ParquetError::Truncated(format!("{} lies past the data", name())));
            }
            if range.is_empty() || range.start < free_from {
                return Err(corrupt(format!("{} is empty or overlaps another", name())));
            }
            free_from = range.end;
        }
        Ok(())
    }
}

/// The schema in a footer that may come from anywhere.
pub fn decode_schema(footer: &[u8]) -> Result<SchemaDescPtr, ParquetError> {
    thrift_check::check_footer(footer)?;
    without_panic(|| ParquetMetaDataReader::decode_schema(footer))
        .map_err(corrupt)?
        .map_err(corrupt)
}

/// A chunk's bytes in its file. Some writers give 0 for a dictionary page that is not there.
pub fn chunk_range(column: &ColumnChunkMetaData) -> Range<u64> {
    let first_data_page = column.data_page_offset();
    let dictionary = column.dictionary_page_offset().filter(|&at| 0 < at && at < first_data_page);
    let start = dictionary.unwrap_or(first_data_page).max(0) as u64;
    start..start + column.compressed_size().max(0) as u64
}

fn footer_bytes(file: &impl ChunkReader) -> Result<Bytes, ParquetError> {
    let size = file.len();
    let read = |start: u64, len: u64| file.get_bytes(start, len as usize).map_err(corrupt);
    match &read(0, size.min(MAGIC.len() as u64))?[..] {
        MAGIC => {}
        ENCRYPTED_MAGIC => return Err(ParquetError::Encrypted),
        _ => return Err(ParquetError::NotParquet),
    }
    let tail = read(size.saturating_sub(TAIL_BYTES), size.min(TAIL_BYTES))?;
    let range = footer_range(&tail, size)?;
    read(range.start, range.end - range.start)
}

/// Where the footer is in a file of `size` bytes, the last [`TAIL_BYTES`] of which are `tail`.
pub fn footer_range(tail: &[u8], size: u64) -> Result<Range<u64>, ParquetError> {
    let no_footer = || ParquetError::Truncated("it does not end with a footer".into());
    let room = size.checked_sub(MAGIC.len() as u64 + TAIL_BYTES).ok_or_else(no_footer)?;
    let len = match tail.split_first_chunk() {
        Some((len, MAGIC)) => u64::from(u32::from_le_bytes(*len)),
        Some((_, ENCRYPTED_MAGIC)) => return Err(ParquetError::Encrypted),
        _ => return Err(no_footer()),
    };
    if len > room {
        return Err(ParquetError::Truncated(format!("its {len}-byte footer exceeds the file")));
    }
    if len > MAX_FOOTER_BYTES {
        return Err(ParquetError::Unsupported(format!(
            "its footer has {len} bytes; the limit is {MAX_FOOTER_BYTES}"
        )));
    }
    Ok(size - TAIL_BYTES - len..size - TAIL_BYTES)
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray};
    use parquet::arrow::ArrowWriter;
    use parquet::file::properties::WriterProperties;

    use super::*;

    fn sample() -> Vec<u8> {
        let batch = RecordBatch::try_from_iter([
            ("s", Arc::new(StringArray::from(vec!["a", "b", "c", "d"])) as ArrayRef),
            ("x", Arc::new(Float64Array::from(vec![Some(1.0), None, Some(2.0), Some(f64::NAN)]))),
        ])
        .unwrap();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(2)).build();
        let mut writer =
            ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        writer.into_inner().unwrap()
    }

    fn inspect(file: &[u8]) -> Result<(Footer, ParquetPart), ParquetError> {
        Footer::inspect(Bytes::copy_from_slice(file))
    }

    #[test]
    fn finds_chunks_and_the_one_with_a_nan() {
        let (footer, part) = inspect(&sample()).unwrap();
        assert_eq!((footer.rows(), footer.chunks().count(), part.nan_chunks), (4, 4, vec![3]));
    }

    #[test]
    fn every_cut_is_called_truncated() {
        let file = sample();
        for len in 4..file.len() {
            assert!(matches!(inspect(&file[..len]), Err(ParquetError::Truncated(_))), "{len}");
        }
        let without_middle = [&file[..4], &file[400..]].concat();
        assert!(matches!(inspect(&without_middle), Err(ParquetError::Truncated(_))));
        assert!(matches!(inspect(b""), Err(ParquetError::NotParquet)));
    }

    #[test]
    fn a_changed_byte_gives_an_error_or_chunks_inside_the_file() {
        let file = sample();
        for (at, value) in (0..file.len()).flat_map(|at| [(at, 0xff), (at, file[at] ^ 1)]) {
            let mut changed = file.clone();
            changed[at] = value;
            if let Ok((footer, _)) = inspect(&changed) {
                assert!(footer.chunks().all(|(chunk, _)| chunk.range.end < file.len() as u64));
            }
        }
    }
}
