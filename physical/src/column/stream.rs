//! Decoding a column with the library's reader, from its start to its end.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::memory_pool::MemoryReservation;
use facstore_codec::parquet_file::{
    LARGE_PAGE_BYTES, PageHeader, PageKind, decompress_page, may_overrun, without_panic,
};
use facstore_codec::{RowMask, table_schema};
use parquet::DecodeResult;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, RowSelection,
};
use parquet::arrow::push_decoder::ParquetPushDecoderBuilder;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaDataBuilder, RowGroupMetaData,
};
use parquet::file::page_index::offset_index::OffsetIndexMetaData;

use super::{Column, Leaf, Pages, Values, batch_rows};

impl Column {
    /// Refuses pages that declare more than they hold, and reserves memory for large ones.
    pub(super) fn admit(&self, pages: &Pages, memory: &MemoryReservation) -> Result<()> {
        let failed = |cause: &dyn std::fmt::Display| self.kind.undecodable(cause);
        let (mut peak_bytes, mut doubtful) = (0, Vec::new());
        for (leaf, descriptor) in self.leaves.iter().zip(self.kind.parquet.columns()) {
            let (mut dictionary, mut largest) = (0, 0);
            for (range, bytes) in pages.iter().filter(|(at, _)| leaf.range.contains(&at.start)) {
                let (mut rest, mut starts) = (bytes.clone(), Vec::new());
                while !rest.is_empty() {
                    starts.push(range.end - rest.len() as u64);
                    let (header, page) = PageHeader::split_off(&mut rest)
                        .ok_or_else(|| failed(&"a page has no valid header"))?;
                    header.check(descriptor, leaf.codec).map_err(|error| failed(&error))?;
                    let most = match header.kind {
                        PageKind::Dictionary => &mut dictionary,
                        _ => &mut largest,
                    };
                    *most = header.peak_bytes(descriptor).max(*most);
                    let is_doubtful = header.lists_lengths || may_overrun(leaf.codec);
                    doubtful.extend(is_doubtful.then_some((page, descriptor, leaf)));
                }
                // The reader goes by the page index, and must meet only the headers seen here.
                let indexed = leaf.pages.iter().map(|page| page.offset as u64);
                if indexed
                    .filter(|at| range.contains(at))
                    .any(|at| starts.binary_search(&at).is_err())
                {
                    return Err(failed(&"its page index points into a page"));
                }
            }
            peak_bytes += dictionary + largest;
        }
        if peak_bytes > LARGE_PAGE_BYTES {
            memory.try_grow(peak_bytes as usize).map_err(|_| {
                DataFusionError::ResourcesExhausted(format!(
                    "the pages of column {:?} declare {peak_bytes} bytes, more than --memory-limit leaves",
                    self.kind.table.name()
                ))
            })?;
        }
        for (page, descriptor, leaf) in doubtful {
            without_panic(|| decompress_page(page, descriptor.clone(), leaf.codec))
                .map_err(|cause| failed(&cause))?
                .map_err(|error| failed(&error))?;
        }
        Ok(())
    }

    /// The values of `rows` in the table's type, decoded as they are taken. `pages` must cover
    /// [`Self::ranges`] for these rows or more.
    pub(super) fn decode(&self, rows: &RowMask, pages: Pages) -> Result<Values> {
        let kind = self.kind.clone();
        let failed = move |cause: String| kind.undecodable(&cause);
        let mut reader = without_panic(|| self.reader(rows, pages)).map_err(&failed)??;
        let target = self.kind.table.data_type().clone();
        let mut next = move || -> Result<Option<ArrayRef>, String> {
            let batch = without_panic(|| reader.next())?.transpose().map_err(|e| e.to_string())?;
            batch
                .map(|batch| table_schema::conform(batch.column(0), &target))
                .transpose()
                .map_err(|e| e.to_string())
        };
        Ok(Values::new(std::iter::from_fn(move || next().map_err(&failed).transpose())))
    }

    /// Describes the column to the decoder as a file with one row group and no other column.
    fn reader(&self, rows: &RowMask, pages: Pages) -> Result<ParquetRecordBatchReader> {
        let (schema, total_rows) = (&self.kind.parquet, rows.rows() as i64);
        let chunks = self.leaves.iter().zip(schema.columns()).map(|(leaf, descriptor)| {
            ColumnChunkMetaData::builder(descriptor.clone())
                .set_compression_codec(leaf.codec)
                .set_data_page_offset(leaf.range.start as i64)
                .set_total_compressed_size((leaf.range.end - leaf.range.start) as i64)
                .build()
        });
        let group = RowGroupMetaData::builder(schema.clone())
            .set_num_rows(total_rows)
            .set_column_metadata(chunks.collect::<Result<_, _>>()?)
            .build()?;
        let index = |leaf: &Leaf| {
            let page_locations = leaf.pages.to_vec();
            (!page_locations.is_empty()).then_some(OffsetIndexMetaData {
                page_locations,
                unencoded_byte_array_data_bytes: None,
            })
        };
        let offset_index: Option<Vec<_>> = self.leaves.iter().map(index).collect();
        let metadata = ParquetMetaDataBuilder::new(FileMetaData::new(
            1,
            total_rows,
            None,
            None,
            schema.clone(),
            None,
        ))
        .add_row_group(group)
        .set_offset_index(offset_index.filter(|_| !rows.is_all()).map(|index| vec![index]))
        .build();
        let options = ArrowReaderOptions::new()
            .with_schema(Arc::new(Schema::new([self.kind.decoded.clone()])));
        let mut builder = ParquetPushDecoderBuilder::new_with_metadata(
            ArrowReaderMetadata::try_new(Arc::new(metadata), options)?,
        )
        .with_batch_size(batch_rows(self.row_bytes.decoded));
        if !rows.is_all() {
            builder =
                builder.with_row_selection(RowSelection::from_boolean_buffer(rows.bits().clone()));
        }
        let mut decoder = builder.build()?;
        let (ranges, bytes) = pages.into_iter().unzip();
        decoder.push_ranges(ranges, bytes)?;
        match decoder.try_next_reader()? {
            DecodeResult::Data(reader) => Ok(reader),
            DecodeResult::NeedsData(ranges) => {
                internal_err!("the decoder asks for unread bytes {ranges:?}")
            }
            DecodeResult::Finished => internal_err!("no rows were selected for decoding"),
        }
    }
}
