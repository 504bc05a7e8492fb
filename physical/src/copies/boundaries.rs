//! Drawing a dimension's boundaries from a sample of its column.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, new_empty_array};
use arrow::datatypes::DataType;
use bytes::Bytes;
use datafusion::common::{Result, ScalarValue};
use facstore_catalog::Table;
use futures::TryStreamExt;

use crate::column::ColumnId;
use crate::scan::Reader;

const SAMPLE_ROWS: usize = 32_768;
const SAMPLED_OBJECTS: usize = 256;
const SAMPLED_ROW_GROUPS: usize = 256;
/// More would make buckets too small to read and compress well: there are as many in each extent.
const USUAL_PARTITIONS: usize = 16;
const MAX_PARTITIONS: usize = 64;
const LEAST_BUCKET_ROWS: u64 = 256;
/// The most slices that a partition can be read in.
const RANGES_PER_PARTITION: usize = 8;
const MAX_CUT_BYTES: usize = 64;

/// The cuts, and how many partitions they make for a copy on so many nodes.
pub(super) async fn draw(
    reader: &Reader,
    table: &Table,
    column: ColumnId,
    nodes: usize,
) -> Result<(Bytes, u32)> {
    let rows: u64 = table.objects.iter().filter_map(|object| object.rows).sum();
    let most = USUAL_PARTITIONS.next_multiple_of(nodes.max(1)).min(MAX_PARTITIONS);
    let partitions = ((rows / LEAST_BUCKET_ROWS).isqrt() as usize).clamp(1, most);
    let mut sample = sample(reader, table, column).await?;
    sample.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    let cuts = cuts(&sample, partitions * RANGES_PER_PARTITION);
    let partitions = partitions.min(cuts.len() + 1) as u32;
    let cuts = match cuts.is_empty() {
        true => new_empty_array(table.schema.field(column).data_type()),
        false => ScalarValue::iter_to_array(cuts)?,
    };
    Ok((facstore_codec::ipc::encode_array(cuts)?, partitions))
}

/// The same for the same table. It has no NULLs.
async fn sample(reader: &Reader, table: &Table, column: ColumnId) -> Result<Vec<ScalarValue>> {
    let objects = spread(&table.objects, SAMPLED_OBJECTS);
    let mut exec = reader.scan(objects, vec![column], None).await?;
    exec.row_groups = spread(&exec.row_groups, SAMPLED_ROW_GROUPS);
    let rows: usize = exec.row_groups.iter().map(|group| group.rows).sum();
    let share = (SAMPLE_ROWS as f64 / rows as f64 * u64::MAX as f64) as u64;
    let (mut batches, mut sample, mut dice) = (reader.run(exec)?, Vec::new(), 0u64);
    while let Some(batch) = batches.try_next().await? {
        for row in 0..batch.num_rows() {
            // Steps of the golden ratio fall in with no period that the data may have.
            dice = dice.wrapping_add(0x9e37_79b9_7f4a_7c15);
            if dice <= share && batch.column(0).is_valid(row) {
                sample.extend(as_cut(batch.column(0), row)?);
            }
        }
    }
    Ok(sample)
}

fn spread<T: Clone>(all: &[T], most: usize) -> std::sync::Arc<[T]> {
    all.iter().step_by(all.len().div_ceil(most).max(1)).cloned().collect()
}

/// `None` for the floats on whose order sorts and comparisons may differ.
fn as_cut(values: &ArrayRef, row: usize) -> Result<Option<ScalarValue>> {
    use ScalarValue::*;
    let mut value = ScalarValue::try_from_array(values, row)?;
    match &mut value {
        Utf8(Some(text)) | LargeUtf8(Some(text)) | Utf8View(Some(text)) => {
            *text = text[..text.floor_char_boundary(MAX_CUT_BYTES)].into();
        }
        Binary(Some(bytes)) | LargeBinary(Some(bytes)) | BinaryView(Some(bytes)) => {
            *bytes = bytes[..bytes.len().min(MAX_CUT_BYTES)].into();
        }
        _ => {}
    }
    let is_odd = values.data_type().is_floating()
        && !matches!(value.cast_to(&DataType::Float64)?, Float64(Some(number)) if number.is_normal());
    Ok((!is_odd).then_some(value))
}

/// Each range takes its share of what the earlier ones have left, so a frequent value uses up one.
fn cuts(sorted: &[ScalarValue], ranges: usize) -> Vec<ScalarValue> {
    let runs: Vec<_> = sorted.chunk_by(|a, b| a == b).collect();
    // For the others' shares, a value counts for no more than a range.
    let mut share = sorted.len() as f64 / ranges as f64;
    let weights = |share: f64| runs.iter().map(move |run| (run.len() as f64).min(share));
    for _ in 0..ranges {
        share = (weights(share).sum::<f64>() / ranges as f64).max(1.0);
    }
    let (mut cuts, mut left, mut held) = (Vec::new(), weights(share).sum::<f64>(), 0.0);
    for (run, weight) in runs.iter().zip(weights(share)) {
        let ranges_left = ranges - cuts.len();
        if held > 0.0 && ranges_left > 1 && held + weight / 2.0 > left / ranges_left as f64 {
            cuts.push(run[0].clone());
            (left, held) = (left - held, 0.0);
        }
        held += weight;
    }
    cuts
}
