//! Objects on their way in or out.
//!
//! An object is added to an upload before its first block is written. The upload ends in one
//! transaction, after which its objects are either all visible or all garbage. So no clock decides
//! what may be collected.

use facstore_codec::ObjectId;

use crate::records::{self, GARBAGE, Record, UPLOADS, UploadRecord, garbage_key};
use crate::{Catalog, CatalogError, Entry, Result, Span, Txn, Value};

#[derive(Clone, Debug)]
pub struct Upload {
    pub id: String,
    pub(crate) objects: Vec<ObjectId>,
    /// 0 until it is recorded.
    pub(crate) revision: u64,
}

impl Default for Upload {
    fn default() -> Self {
        Self { id: uuid::Uuid::new_v4().simple().to_string(), objects: Vec::new(), revision: 0 }
    }
}

impl Upload {
    pub fn objects(&self) -> &[ObjectId] {
        &self.objects
    }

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

    /// Writes the record again, if nobody else has.
    fn rewrite(&self, abandoned: bool) -> Txn {
        let record = UploadRecord {
            objects: self.objects.iter().map(|id| id.as_bytes().into()).collect(),
            abandoned,
        };
        Txn::default().expect(self.key(), self.revision).write(self.key(), record.durable())
    }
}

pub(crate) fn garbage_ids(found: &[Entry]) -> Result<Vec<ObjectId>> {
    found.iter().map(|entry| Ok(entry.key[GARBAGE.len()..].parse()?)).collect()
}

impl Catalog {
    /// Records the upload, with one more object if given.
    pub async fn extend_upload(&self, upload: &mut Upload, object: Option<ObjectId>) -> Result<()> {
        if object.is_none() && upload.revision > 0 {
            return Ok(());
        }
        upload.objects.extend(object);
        let written = self.kv.commit(upload.rewrite(false)).await?;
        let found = self
            .get::<UploadRecord>(&upload.key())
            .await?
            .filter(|found| written && !found.record.abandoned);
        upload.revision = found.ok_or(CatalogError::Abandoned)?.revision;
        Ok(())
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

    /// Makes an upload garbage, unless it has ended. The first write is what bars its commit.
    pub async fn abandon(&self, upload: &Upload) -> Result<()> {
        if self.kv.commit(upload.rewrite(true)).await? {
            self.discard(&upload.objects).await?;
            self.write_each(vec![(upload.key(), Value::Deleted)]).await?;
        }
        Ok(())
    }

    /// Ends every upload without judging its objects. In a catalog from a backup, an upload may
    /// have committed since.
    pub async fn forget_uploads(&self) -> Result<()> {
        let [found] = self.read([Span::prefix(UPLOADS).keys_only()]).await?;
        self.write_each(found.into_iter().map(|entry| (entry.key, Value::Deleted)).collect()).await
    }

    /// Makes garbage of objects that are known never to become visible.
    pub async fn discard(&self, ids: &[ObjectId]) -> Result<()> {
        self.write_each(ids.iter().map(|&id| (garbage_key(id), ().durable())).collect()).await
    }

    /// Objects that will never be visible again, and may still have files.
    pub async fn garbage(&self) -> Result<Vec<ObjectId>> {
        let [found] = self.read_complete([Span::prefix(GARBAGE).keys_only()]).await?;
        garbage_ids(&found)
    }

    /// Call once no node has a file of these objects.
    pub async fn forget_garbage(&self, ids: &[ObjectId]) -> Result<()> {
        self.write_each(ids.iter().map(|&id| (garbage_key(id), Value::Deleted)).collect()).await
    }
}
