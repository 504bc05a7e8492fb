//! Parsed footers and page indexes, cached by object id, which never means other bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, internal_datafusion_err};
use facstore_codec::ObjectId;
use facstore_codec::parquet_file::{
    Footer, check_column_index, check_offset_index, chunk_range, without_panic,
};
use facstore_store::{Object, Store, Traffic};
use moka::sync::Cache;
use parquet::DecodeResult;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, PageIndexPolicy, ParquetMetaData,
    ParquetMetaDataPushDecoder, RowGroupMetaData,
};
use parquet::file::page_index::offset_index::PageLocation;
use parquet::schema::types::{SchemaDescriptor, Type};

use super::File;
use crate::column::pages_fit;
use crate::external;

const FOOTER_CACHE_BYTES: u64 = 256 << 20;
const PAGE_INDEX_CACHE_BYTES: u64 = 64 << 20;
/// A chunk with a larger index is read without it.
const MAX_INDEX_BYTES: u64 = 16 << 20;

/// One chunk's page index. Either half is empty if the file lacks it or it does not check out.
#[derive(Debug, Default)]
pub(crate) struct PageIndex {
    pub(crate) pages: Arc<[PageLocation]>,
    /// A footer of this chunk alone, carrying its column index.
    pub(crate) bounds: Option<ParquetMetaData>,
}

#[derive(Debug)]
pub(crate) struct Footers {
    footers: Cache<ObjectId, Arc<Footer>>,
    /// By object, row group and leaf.
    page_indexes: Cache<(ObjectId, usize, usize), Arc<PageIndex>>,
}

impl Default for Footers {
    fn default() -> Self {
        let weight = |bytes: usize| u32::try_from(bytes + 128).unwrap_or(u32::MAX);
        Self {
            footers: Cache::builder()
                .max_capacity(FOOTER_CACHE_BYTES)
                .weigher(move |_, footer: &Arc<Footer>| weight(footer.metadata.memory_size()))
                .build(),
            page_indexes: Cache::builder()
                .max_capacity(PAGE_INDEX_CACHE_BYTES)
                .weigher(move |_, index: &Arc<PageIndex>| {
                    weight(
                        size_of_val(&index.pages[..])
                            + index.bounds.as_ref().map_or(0, |b| b.memory_size()),
                    )
                })
                .build(),
        }
    }
}

impl Footers {
    pub(crate) fn footer(&self, object: &Object) -> Result<Arc<Footer>> {
        if let Some(footer) = self.footers.get(&object.record.id) {
            return Ok(footer);
        }
        let footer = Footer::of(&object.manifest).map_err(external)?;
        let footer =
            Arc::new(footer.ok_or_else(|| {
                internal_datafusion_err!("{:?} has no footer", object.record.key)
            })?);
        self.footers.insert(object.record.id, footer.clone());
        Ok(footer)
    }

    /// The page index of each of `leaves`. Those that are not cached take one read together.
    pub(crate) async fn page_indexes(
        &self,
        source: (&Store, &Traffic),
        file: &File,
        row_group: usize,
        leaves: &[usize],
    ) -> Result<Vec<Arc<PageIndex>>> {
        let key = |leaf: usize| (file.origin.id(), row_group, leaf);
        let chunk = |at: usize| file.row_groups()[row_group].column(leaves[at]);
        let size = file.origin.size();
        let mut indexes: Vec<_> =
            leaves.iter().map(|&leaf| self.page_indexes.get(&key(leaf))).collect();
        let mut unread = Vec::new();
        for at in (0..leaves.len()).filter(|&at| indexes[at].is_none()) {
            let ranges = PageIndex::ranges(chunk(at), size);
            unread.extend(ranges.map(|(offsets, bounds)| (at, offsets, bounds)));
        }
        // In file order, which lets the ranges of one block travel in one request.
        let ranges: Vec<_> =
            unread.iter().map(|u| u.2.clone()).chain(unread.iter().map(|u| u.1.clone())).collect();
        let bytes = file.origin.read(source, &ranges).await?;
        let (bounds, offsets) = bytes.split_at(unread.len());
        for (((at, _, _), offsets), bounds) in unread.into_iter().zip(offsets).zip(bounds) {
            let index = Arc::new(
                PageIndex::parse(chunk(at), file.rows(row_group), offsets, bounds)
                    .unwrap_or_default(),
            );
            self.page_indexes.insert(key(leaves[at]), index.clone());
            indexes[at] = Some(index);
        }
        Ok(indexes.into_iter().map(Option::unwrap_or_default).collect())
    }
}

fn index_range(offset: Option<i64>, len: Option<i32>, size: u64) -> Option<Range<u64>> {
    let (start, len) = (u64::try_from(offset?).ok()?, u64::try_from(len?).ok()?);
    ((1..=MAX_INDEX_BYTES).contains(&len) && start + len <= size).then_some(start..start + len)
}

impl PageIndex {
    /// Where the offset index is in a file of `size` bytes, and the column index, which may be empty.
    pub(crate) fn ranges(
        chunk: &ColumnChunkMetaData,
        size: u64,
    ) -> Option<(Range<u64>, Range<u64>)> {
        let offsets = index_range(chunk.offset_index_offset(), chunk.offset_index_length(), size)?;
        let bounds = index_range(chunk.column_index_offset(), chunk.column_index_length(), size);
        Some((offsets, bounds.unwrap_or_default()))
    }

    pub(crate) fn parse(
        chunk: &ColumnChunkMetaData,
        rows: usize,
        offsets: &Bytes,
        bounds: &Bytes,
    ) -> Option<PageIndex> {
        use PageIndexPolicy::{Required, Skip};
        check_offset_index(offsets).ok()?;
        let with_offsets = decode_alone(chunk, offsets, (Skip, Required))?;
        let pages = with_offsets.offset_index()?[0][0].page_locations();
        let fits = |bounds: &ParquetMetaData| {
            bounds.column_index().is_some_and(|i| i[0][0].num_pages() == pages.len() as u64)
        };
        pages_fit(pages, &chunk_range(chunk), rows).then(|| PageIndex {
            pages: pages[..].into(),
            bounds: check_column_index(bounds)
                .ok()
                .and_then(|()| decode_alone(chunk, bounds, (Required, Skip)))
                .filter(fits),
        })
    }
}

/// The library decodes indexes only as part of a file, so this makes a file of the one index.
fn decode_alone(
    chunk: &ColumnChunkMetaData,
    index: &Bytes,
    (column_policy, offset_policy): (PageIndexPolicy, PageIndexPolicy),
) -> Option<ParquetMetaData> {
    let decode = || {
        let leaf = chunk.column_descr().self_type_ptr();
        let root = Type::group_type_builder("").with_fields(vec![leaf]).build()?;
        let schema = Arc::new(SchemaDescriptor::new(Arc::new(root)));
        let len = Some(index.len() as i32);
        let alone = ColumnChunkMetaData::builder(schema.column(0))
            .set_column_index_offset(Some(0))
            .set_column_index_length(len)
            .set_offset_index_offset(Some(0))
            .set_offset_index_length(len);
        let group = RowGroupMetaData::builder(schema.clone())
            .add_column_metadata(alone.build()?)
            .build()?;
        let metadata =
            ParquetMetaData::new(FileMetaData::new(1, 0, None, None, schema, None), vec![group]);
        let mut decoder =
            ParquetMetaDataPushDecoder::try_new_with_metadata(index.len() as u64 + 8, metadata)?
                .with_column_index_policy(column_policy)
                .with_offset_index_policy(offset_policy);
        decoder.push_range(0..index.len() as u64, index.clone())?;
        decoder.try_decode()
    };
    match without_panic(decode) {
        Ok(Ok(DecodeResult::Data(metadata))) => Some(metadata),
        _ => None,
    }
}
