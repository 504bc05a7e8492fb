//! One version of a Parquet file in a cloud store, with what has been read of its end.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use facstore_cloud::{Blob, CloudError};
use facstore_codec::parquet_file::{Footer, ParquetError, TAIL_BYTES, footer_range};
use facstore_codec::{ObjectId, folders, table_schema};
use facstore_store::{Store, Traffic};
use moka::sync::Cache;
use tokio::sync::Semaphore;

use crate::external;

const MAX_FILES: usize = 1_000_000;
const CACHE_BYTES: u64 = 256 << 20;
/// Holds most footers, and takes no longer to read than their length alone.
const FIRST_READ_BYTES: u64 = 64 << 10;
/// Larger page indexes are read as they are needed.
const MAX_INDEXES_BYTES: u64 = 4 << 20;

const LARGE_FOOTER_BYTES: u64 = 1 << 20;
/// Bounds the footers that are being read, which no reservation covers yet.
static LARGE_FOOTERS: Semaphore = Semaphore::const_new(8);

#[derive(Debug)]
pub(crate) struct CloudFile {
    pub(crate) blob: Blob,
    /// Stands for these very bytes, as the id of a stored object does.
    pub(crate) id: ObjectId,
    pub(crate) footer: Arc<Footer>,
    /// Of its own columns, without those of its folders.
    pub(crate) shape: Vec<u8>,
    /// The page indexes and their offset. They would cost each row group a round trip.
    indexes: (u64, Bytes),
}

/// `None` is kept for a file that is not Parquet.
#[derive(Debug)]
pub(crate) struct CloudFiles(Cache<ObjectId, Option<Arc<CloudFile>>>);

impl Default for CloudFiles {
    fn default() -> Self {
        let weigh = |_: &ObjectId, file: &Option<Arc<CloudFile>>| {
            file.as_ref().map_or(256, |file| file.memory_bytes()).try_into().unwrap_or(u32::MAX)
        };
        Self(Cache::builder().max_capacity(CACHE_BYTES).weigher(weigh).build())
    }
}

impl CloudFiles {
    pub(crate) async fn open(&self, blob: &Blob) -> Result<Option<Arc<CloudFile>>> {
        let Blob { location, name, size, etag, modified_micros } = blob;
        let version = format!("{:?}", (location.to_string(), name, size, etag, modified_micros));
        let id = ObjectId::of_text(&version);
        if let Some(known) = self.0.get(&id) {
            return Ok(known);
        }
        let file = CloudFile::open(blob, id).await?.map(Arc::new);
        self.0.insert(id, file.clone());
        Ok(file)
    }
}

impl CloudFile {
    pub(crate) fn memory_bytes(&self) -> usize {
        self.footer.metadata.memory_size() + self.indexes.1.len() + self.shape.len() + 1024
    }

    async fn open(blob: &Blob, id: ObjectId) -> Result<Option<Self>> {
        let unreadable = |cause: ParquetError| exec_datafusion_err!("{}: {cause}", blob.location);
        let read_one = async |range| {
            Ok::<_, datafusion::common::DataFusionError>(read(blob, &[range]).await?.swap_remove(0))
        };
        // The one file of a table has no name below it.
        let is_meant = blob.name.is_empty() || blob.name.to_lowercase().ends_with(".parquet");
        // A folder's marker is listed without its slash, so under that key there is nothing.
        if blob.size == 0
            && (!is_meant || matches!(blob.location.head().await, Err(CloudError::NotFound(_))))
        {
            return Ok(None);
        }
        let start = blob.size.saturating_sub(FIRST_READ_BYTES);
        let end = (start, read_one(start..blob.size).await?);
        let from_end = async |range: Range<u64>| match part(&end, &range) {
            Some(bytes) => Ok(Bytes::copy_from_slice(&bytes)),
            None => read_one(range).await,
        };
        let tail = from_end(blob.size.saturating_sub(TAIL_BYTES)..blob.size).await?;
        let range = match footer_range(&tail, blob.size) {
            Ok(range) => range,
            // Notes may lie among a table's files, but broken Parquet must not pass for one.
            Err(cause) => {
                let is_meant = is_meant || from_end(0..blob.size.min(3)).await? == "PAR";
                return if is_meant { Err(unreadable(cause)) } else { Ok(None) };
            }
        };
        let _turn = match range.end - range.start > LARGE_FOOTER_BYTES {
            true => LARGE_FOOTERS.acquire().await.ok(),
            false => None,
        };
        let footer =
            Footer::parse(&from_end(range.clone()).await?, blob.size).map_err(unreadable)?;
        let offsets =
            footer.chunks().flat_map(|(_, c)| [c.column_index_offset(), c.offset_index_offset()]);
        let first = offsets.flatten().filter_map(|offset| u64::try_from(offset).ok()).min();
        let is_near =
            |first: &u64| *first < range.start && range.start - first <= MAX_INDEXES_BYTES;
        let indexes = match first.filter(is_near) {
            Some(first) => (first, from_end(first..range.start).await?),
            None => (0, Bytes::new()),
        };
        let shape = table_schema::shape(&footer, "");
        Ok(Some(Self { blob: blob.clone(), id, footer: Arc::new(footer), shape, indexes }))
    }

    pub(crate) async fn read(
        &self,
        ranges: &[Range<u64>],
        traffic: &Traffic,
    ) -> Result<Vec<Bytes>> {
        let held = |range: &Range<u64>| match range.is_empty() {
            true => Some(Bytes::new()),
            false => part(&self.indexes, range),
        };
        if let Some(all) = ranges.iter().map(held).collect() {
            return Ok(all);
        }
        traffic.add(ranges.iter().map(|range| range.end - range.start).sum());
        read(&self.blob, ranges).await
    }
}

fn part((start, bytes): &(u64, Bytes), range: &Range<u64>) -> Option<Bytes> {
    let (from, to) = (range.start.checked_sub(*start)?, range.end.checked_sub(*start)?);
    (to <= bytes.len() as u64).then(|| bytes.slice(from as usize..to as usize))
}

/// All of each range, of the version that was listed.
async fn read(blob: &Blob, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
    let changed = || external(CloudError::Changed(blob.location.to_string()));
    let found = match blob.location.read(blob.etag.as_deref(), ranges).await {
        Err(CloudError::NotFound(_)) => return Err(changed()),
        found => found.map_err(external)?,
    };
    let is_whole = found.iter().zip(ranges).all(|(bytes, r)| bytes.len() as u64 == r.end - r.start);
    is_whole.then_some(found).ok_or_else(changed)
}

/// A `url` that ends in a slash is a folder, and any other is one file.
pub(crate) async fn list_cloud(store: &Store, url: &str) -> Result<Arc<[Blob]>> {
    let location = store.clouds().locate(url).map_err(external)?;
    if !url.ends_with('/') {
        return Ok([location.head().await.map_err(external)?].into());
    }
    let mut blobs = location.list("", MAX_FILES + 1).await.map_err(external)?;
    if blobs.len() > MAX_FILES {
        return plan_err!("{url} holds over {MAX_FILES} objects");
    }
    blobs.retain(|blob| !folders::is_hidden(&blob.name));
    Ok(blobs.into())
}
