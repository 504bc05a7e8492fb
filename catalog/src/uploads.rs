//! Objects on their way in or out.
//!
//! An upload is recorded before its first block is written, and ends in one transaction: either
//! its object becomes visible, or it becomes garbage. So no clock decides what may be collected.

use facstore_codec::ObjectId;

use crate::records::{self, GARBAGE, Record, UPLOADS, UploadRecord, garbage_key};
use crate::{Catalog, CatalogError, Entry, Result, Span, Txn, Value};

#[derive(Clone, Debug, Default)]
pub struct Upload {
    pub id: String,
    pub(crate) objects: Vec<ObjectId>,
    pub(crate) revision: u64,
}

impl Upload {
    pub(crate) fn key(&self) -> String {
        format!("{UPLOADS}{}", self.id)
    }

    pub(crate) fn open(entry: &Entry) -> Result<Self> {
        let record = UploadRecord::open(entry)?;
        let objects = record.objects.iter().map(|id| ObjectId::from_slice(id));
        Ok(Self {
            id: entry.key[UPLOADS.len()..].to_owned(),
            objects: objects.collect::<std::result::Result<_, _>>()?,
            revision: entry.revision,
        })
    }
}

pub(crate) fn garbage_ids(found: &[Entry]) -> Result<Vec<ObjectId>> {
    found.iter().map(|entry| Ok(entry.key[GARBAGE.len()..].parse()?)).collect()
}

impl Catalog {
    pub async fn begin_upload(&self, id: &str, object: ObjectId) -> Result<Upload> {
        let key = format!("{UPLOADS}{id}");
        let record = UploadRecord { objects: vec![object.as_bytes().into()] };
        self.kv.commit(Txn::default().write(&key, record.durable())).await?;
        let [found] = self.read([Span::key(&key)]).await?;
        Upload::open(found.first().ok_or(CatalogError::Abandoned)?)
    }

    pub(crate) async fn check_upload(&self, upload: &Upload) -> Result<()> {
        let [found] = self.read([Span::key(&upload.key()).keys_only()]).await?;
        if records::revision(&found) == upload.revision {
            Ok(())
        } else {
            Err(CatalogError::Abandoned)
        }
    }

    pub async fn uploads(&self) -> Result<Vec<Upload>> {
        let [found] = self.read_complete([Span::prefix(UPLOADS)]).await?;
        found.iter().map(Upload::open).collect()
    }

    /// Makes an upload garbage, unless it has ended.
    pub async fn abandon(&self, upload: &Upload) -> Result<bool> {
        let txn = Txn::default()
            .expect(upload.key(), upload.revision)
            .write(upload.key(), Value::Deleted);
        let garbage = upload.objects.iter().map(|&id| garbage_key(id));
        self.kv.commit(garbage.fold(txn, |txn, key| txn.write(key, ().durable()))).await
    }

    /// Makes garbage of an object that is known never to become visible.
    pub async fn discard(&self, id: ObjectId) -> Result<()> {
        self.kv.commit(Txn::default().write(garbage_key(id), ().durable())).await.map(drop)
    }

    /// Objects that will never be visible again, and may still have files.
    pub async fn garbage(&self) -> Result<Vec<ObjectId>> {
        let [found] = self.read_complete([Span::prefix(GARBAGE).keys_only()]).await?;
        garbage_ids(&found)
    }

    /// Call once no node has a file of these objects.
    pub async fn forget_garbage(&self, ids: &[ObjectId]) -> Result<()> {
        for batch in ids.chunks(crate::kv::MAX_TXN_KEYS) {
            let writes = batch.iter().map(|&id| (garbage_key(id), Value::Deleted)).collect();
            self.kv.commit(Txn { expect: Vec::new(), writes }).await?;
        }
        Ok(())
    }
}
