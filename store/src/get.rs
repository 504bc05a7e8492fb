//! Objects and tables as their readers see them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use facstore_catalog::{CatalogError, ObjectRecord, Table, TableName};
use facstore_codec::BlockId;
use futures::stream::{self, Stream, StreamExt};

use crate::pieces::split;
use crate::{Object, Pin, Result, Store, StoreError, Traffic};

/// A get holds this many pieces of this size, whatever the object's.
const GET_LOOK_AHEAD: usize = 2;
/// A degraded piece takes k buffers of this size. The allocator keeps many times that, and keeps
/// more with pieces either smaller or larger: measure the peak before changing these.
const GET_PIECE_BYTES: u64 = 2 << 20;

impl Store {
    pub async fn open(&self, key: &str) -> Result<(Object, Pin)> {
        let pin = self.activity.pin();
        let record = self.catalog.object(key).await?;
        let record = Arc::new(record.ok_or_else(|| CatalogError::NotFound(key.into()))?);
        pin.hold([record.clone()].into());
        Ok((self.load(&[record]).await?.swap_remove(0), pin))
    }

    /// The table as it is now, which stays readable for as long as the pin lasts.
    pub async fn open_table(&self, name: &TableName) -> Result<Option<(Arc<Table>, Pin)>> {
        let pin = self.activity.pin();
        let Some(revision) = self.catalog.table_revision(name).await? else { return Ok(None) };
        let table = match self.tables.get(name).filter(|table| table.revision == revision) {
            Some(table) => table,
            None => {
                let Some(table) = self.catalog.table(name).await?.map(Arc::new) else {
                    return Ok(None);
                };
                self.tables.insert(name.clone(), table.clone());
                table
            }
        };
        pin.hold(table.stored.clone());
        Ok(Some((table, pin)))
    }

    /// The objects under a prefix as they are now, pinned.
    pub async fn open_all(&self, prefix: &str) -> Result<(Arc<[Arc<ObjectRecord>]>, Pin)> {
        self.open_some(prefix, "", usize::MAX).await
    }

    /// Up to `limit` of them, whose keys sort after `after`.
    pub async fn open_some(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<(Arc<[Arc<ObjectRecord>]>, Pin)> {
        let pin = self.activity.pin();
        let records = self.catalog.objects(prefix, after, limit).await?;
        let records: Arc<[_]> = records.into_iter().map(Arc::new).collect();
        pin.hold(records.clone());
        Ok((records, pin))
    }

    /// A range of the object in order. A whole object is also checked against the checksum that it
    /// arrived with, and the stream fails at its end if they differ.
    pub fn stream(
        self: &Arc<Self>,
        (object, pin): (Object, Pin),
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        check_range(&object, &range)?;
        let manifest = object.manifest.clone();
        let mut left = range.end - range.start;
        let mut checksum = (left == manifest.plan.size()).then(crc32fast::Hasher::new);
        let (store, pin) = (self.clone(), Arc::new(pin));
        let reading = self.begin_reading();
        let pieces = stream::iter(split(range, GET_PIECE_BYTES)).map(move |piece| {
            for segment in object.manifest.plan.locate(piece.clone()) {
                let block = BlockId {
                    object: object.record.id,
                    stripe: segment.stripe,
                    index: segment.index,
                };
                reading.add(block, segment.len);
            }
            let (store, object, pin) = (store.clone(), object.clone(), pin.clone());
            // Spawned, so that reads go on while the receiver is slow to take the last piece.
            crate::spawn(async move {
                let _pin = pin;
                Ok(store.read(&object, &[piece], &Traffic::default()).await?.swap_remove(0))
            })
        });
        Ok(pieces.buffered(GET_LOOK_AHEAD).map(move |piece: Result<Bytes>| {
            let piece = piece?;
            left -= piece.len() as u64;
            checksum.iter_mut().for_each(|checksum| checksum.update(&piece));
            match checksum.take_if(|_| left == 0).map(|checksum| checksum.finalize()) {
                Some(found) if found != manifest.checksum => {
                    Err(StoreError::Lost(format!("{:?} does not match its checksum", manifest.key)))
                }
                _ => Ok(piece),
            }
        }))
    }
}

pub(crate) fn check_range(object: &Object, range: &Range<u64>) -> Result<()> {
    let (key, size) = (&object.record.key, object.manifest.plan.size());
    if range.start > range.end || range.end > size {
        return Err(StoreError::Invalid(format!(
            "the range is outside {key:?}, which has {size} bytes"
        )));
    }
    Ok(())
}
