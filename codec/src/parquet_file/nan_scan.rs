//! Finds the float chunks that hold a NaN.
//!
//! Parquet's min and max leave NaN out, while SQL sorts it beyond every number, so the bounds of
//! such a chunk would prune rows that match.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Float16Type, Float32Type, Float64Type};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::errors::Result;
use parquet::file::reader::{ChunkReader, Length};
use std::sync::Arc;

use super::page_check::check_inflation;
use super::{Footer, ParquetError, corrupt};

const BATCH_ROWS: usize = 8192;

/// Covers top-level columns only: the bounds of nested ones are never used. A chunk that is not
/// tame is not decoded, and taken to hold one.
pub(super) fn chunks_with_nan(
    file: impl ChunkReader + 'static,
    footer: &Footer,
    is_tame: &[bool],
) -> Result<Vec<u32>, ParquetError> {
    let leaves = footer.metadata.file_metadata().schema_descr();
    let is_float = |&leaf: &usize| {
        footer.schema.field(leaves.get_column_root_idx(leaf)).data_type().is_floating()
    };
    let floats: Vec<usize> = (0..leaves.num_columns()).filter(is_float).collect();
    if floats.is_empty() {
        return Ok(Vec::new());
    }
    let options = ArrowReaderOptions::new().with_schema(footer.schema.clone());
    let metadata =
        ArrowReaderMetadata::try_new(footer.metadata.clone(), options).map_err(corrupt)?;
    let file = Arc::new(file);
    let mut found = Vec::new();
    for (number, group) in footer.metadata.row_groups().iter().enumerate() {
        for &leaf in floats.iter().filter(|_| group.num_rows() > 0) {
            let chunk = number * leaves.num_columns() + leaf;
            if !is_tame[chunk] {
                found.push(chunk as u32);
                continue;
            }
            check_inflation(&*file, group.column(leaf))?;
            let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(
                Shared(file.clone()),
                metadata.clone(),
            )
            .with_row_groups(vec![number])
            .with_projection(ProjectionMask::leaves(leaves, [leaf]))
            .with_batch_size(BATCH_ROWS)
            .build()
            .map_err(corrupt)?;
            let mut rows = 0;
            let mut has_nan = false;
            for batch in batches {
                let batch = batch.map_err(corrupt)?;
                rows += batch.num_rows() as i64;
                has_nan |= holds_nan(batch.column(0));
            }
            if rows != group.num_rows() {
                let declared = group.num_rows();
                let cause = format!("row group {number} declares {declared} rows and holds {rows}");
                return Err(corrupt(cause));
            }
            if has_nan {
                found.push(chunk as u32);
            }
        }
    }
    Ok(found)
}

fn holds_nan(array: &dyn Array) -> bool {
    match array.data_type() {
        DataType::Float16 => {
            array.as_primitive::<Float16Type>().iter().flatten().any(|v| v.is_nan())
        }
        DataType::Float32 => array.as_primitive::<Float32Type>().iter().flatten().any(f32::is_nan),
        _ => array.as_primitive::<Float64Type>().iter().flatten().any(f64::is_nan),
    }
}

/// Lets one reader after another use the same file.
struct Shared<R>(Arc<R>);

impl<R: Length> Length for Shared<R> {
    fn len(&self) -> u64 {
        self.0.len()
    }
}

impl<R: ChunkReader> ChunkReader for Shared<R> {
    type T = R::T;

    fn get_read(&self, start: u64) -> Result<R::T> {
        self.0.get_read(start)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<bytes::Bytes> {
        self.0.get_bytes(start, length)
    }
}
