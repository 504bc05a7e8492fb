//! Sorted rows to the extents of one copy.

use std::collections::HashSet;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{SchemaRef, UInt32Type};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use facstore_catalog::{ExtentKey, ExtentRecord};
use facstore_store::{Spool, Writing};
use futures::TryStreamExt;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::{Encoding, Type};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::external;
use crate::lineage::Axis;
use crate::parquet_writer::{fitted, properties};
use crate::scan::Reader;

/// A filter or a slice reads the pages that it wants of each bucket, so they are small.
const PAGE_ROWS: usize = 1024;
/// A dictionary is read with any page of its chunk. Differences pack other integers as well.
const MAX_INTEGER_ENTRIES: usize = 256;
const ROWS_PER_ENTRY: usize = 4;
const MAX_DICTIONARY_BYTES: usize = 64 << 10;

struct OpenExtent {
    record: ExtentRecord,
    writer: ArrowWriter<Vec<u8>>,
    spool: Spool,
}

/// Takes rows from [`Reader::sorted`]. `key` is that of any extent of the copy.
pub(super) async fn write_copy(
    writing: &mut Writing<'_>,
    (reader, mut rows): (&Reader, SendableRecordBatchStream),
    axes: &[Axis],
    key: ExtentKey,
) -> Result<Vec<ExtentRecord>> {
    let (mut written, mut open, mut chosen) = (Vec::new(), None::<OpenExtent>, None);
    while let Some(batch) = rows.try_next().await? {
        let (numbers, own) =
            (&batch.columns()[batch.num_columns() - 2..], fitted(&batch, &reader.schema)?);
        for run in arrow::compute::partition(numbers)?.ranges() {
            let [partition, bucket] =
                [0, 1].map(|at| numbers[at].as_primitive::<UInt32Type>().value(run.start));
            if let Some(full) = open.take_if(|extent| extent.record.partition != partition) {
                written.push(full.close(writing, &axes[0], &key).await?);
            }
            let extent = match &mut open {
                Some(extent) => extent,
                closed => {
                    let properties = match &chosen {
                        Some(properties) => properties,
                        None => chosen.insert(suited_to(&own, &reader.schema, axes[0].column)?),
                    };
                    let bucket_rows = vec![0; axes.get(1).map_or(1, Axis::partitions) as usize];
                    closed.insert(OpenExtent {
                        record: ExtentRecord { dimension: key.dimension, partition, bucket_rows },
                        writer: ArrowWriter::try_new(
                            Vec::new(),
                            reader.schema.clone(),
                            Some(properties.clone()),
                        )?,
                        spool: reader.shared.store.spool().await.map_err(external)?,
                    })
                }
            };
            extent.add(&own.slice(run.start, run.len()), bucket as usize).await?;
        }
    }
    if let Some(last) = open {
        written.push(last.close(writing, &axes[0], &key).await?);
    }
    Ok(written)
}

impl OpenExtent {
    async fn add(&mut self, rows: &RecordBatch, bucket: usize) -> Result<()> {
        if self.record.bucket_rows[bucket] == 0 {
            self.writer.flush()?;
        }
        self.record.bucket_rows[bucket] += rows.num_rows() as u64;
        self.writer.write(rows)?;
        let ready = std::mem::take(self.writer.inner_mut());
        if !ready.is_empty() {
            self.spool.write(ready.into()).await.map_err(external)?;
        }
        Ok(())
    }

    async fn close(
        mut self,
        writing: &mut Writing<'_>,
        axis: &Axis,
        key: &ExtentKey,
    ) -> Result<ExtentRecord> {
        self.spool.write(self.writer.into_inner()?.into()).await.map_err(external)?;
        let key = ExtentKey { partition: self.record.partition, ..key.clone() };
        writing.add_extent(&key, self.spool, &axis.dimension).await.map_err(external)?;
        Ok(self.record)
    }
}

fn suited_to(
    sample: &RecordBatch,
    schema: &SchemaRef,
    sorted_by: usize,
) -> Result<WriterProperties> {
    let mut builder = properties()
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_write_batch_size(PAGE_ROWS / 4)
        .set_dictionary_page_size_limit(MAX_DICTIONARY_BYTES)
        .set_statistics_enabled(EnabledStatistics::Chunk);
    let leaves = ArrowSchemaConverter::new().convert(schema)?;
    for (at, leaf) in leaves.columns().iter().enumerate() {
        let (column, path) = (leaves.get_column_root_idx(at), || leaf.path().clone());
        if column == sorted_by {
            builder = builder.set_column_statistics_enabled(path(), EnabledStatistics::Page);
        }
        if schema.field(column).data_type().is_nested() {
            continue;
        }
        let mut most_entries = sample.num_rows() / ROWS_PER_ENTRY;
        if matches!(leaf.physical_type(), Type::INT32 | Type::INT64) {
            builder = builder.set_column_encoding(path(), Encoding::DELTA_BINARY_PACKED);
            most_entries = most_entries.min(MAX_INTEGER_ENTRIES);
        }
        builder = builder.set_column_dictionary_enabled(
            path(),
            distinct(sample.column(column))? <= most_entries,
        );
    }
    Ok(builder.build())
}

fn distinct(values: &ArrayRef) -> Result<usize> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    let rows = converter.convert_columns(std::slice::from_ref(values))?;
    Ok(rows.iter().collect::<HashSet<_>>().len())
}
