//! Transactions with more writes than etcd takes at once.
//!
//! The writes are first saved in batches, where nobody looks. One small transaction then names
//! them as committed. Whoever sees that name applies the batches before reading anything, and no
//! other change to objects or tables commits while it stands. So all appear at one moment.

use prost::Message;

use crate::kv::MAX_TXN_KEYS;
use crate::records::{self, COMMITTED, Record, STAGED, UPLOADS};
use crate::{Catalog, CatalogError, Entry, Result, Span, Txn, Upload, Value};

/// Below what etcd takes in one request, with room for one large record.
const MAX_TXN_BYTES: usize = 400 << 10;

#[derive(Message)]
struct Batch {
    #[prost(message, repeated, tag = "1")]
    writes: Vec<Write>,
}

#[derive(Message)]
struct Write {
    #[prost(string, tag = "1")]
    key: String,
    /// Absent for a deletion.
    #[prost(bytes = "vec", optional, tag = "2")]
    value: Option<Vec<u8>>,
}

impl Catalog {
    /// Commits a change to objects or tables that fits one transaction.
    pub(crate) async fn commit_small(&self, txn: Txn) -> Result<bool> {
        self.kv.commit(txn.expect(COMMITTED, 0)).await
    }

    /// Commits a change of any size, and ends `upload` with it.
    pub(crate) async fn commit_upload(
        &self,
        Txn { expect, writes }: Txn,
        upload: &Upload,
    ) -> Result<bool> {
        let ending = Txn { expect, writes: Vec::new() }
            .expect(upload.key(), upload.revision)
            .write(upload.key(), Value::Deleted);
        let batches = batches(writes);
        let committed = if batches.len() <= 1 {
            self.commit_small(batches.into_iter().fold(ending, with_batch)).await?
        } else {
            let prefix = format!("{STAGED}{}/{}/", upload.id, uuid::Uuid::new_v4().simple());
            for (number, batch) in batches.iter().enumerate() {
                self.kv
                    .commit(Txn::default().write(format!("{prefix}{number:08}"), batch.durable()))
                    .await?;
            }
            self.commit_small(ending.write(COMMITTED, prefix.durable())).await?
        };
        if !committed {
            self.check_upload(upload).await?;
        }
        Ok(committed)
    }

    /// Applies what `committed` names. Any number of processes may do this at once.
    pub(crate) async fn roll_forward(&self, committed: &Entry) -> Result<()> {
        let prefix = String::open(committed)?;
        loop {
            let next = self.kv.read(&[Span::prefix(&prefix).limit(1)]).await?.concat();
            let txn = Txn::default().expect(COMMITTED, committed.revision);
            let Some(entry) = next.first() else {
                return self.kv.commit(txn.write(COMMITTED, Value::Deleted)).await.map(drop);
            };
            let txn = txn.expect(&entry.key, entry.revision).write(&entry.key, Value::Deleted);
            if !self.kv.commit(with_batch(txn, Batch::open(entry)?)).await?
                && records::revision(&self.kv.read(&[Span::key(COMMITTED)]).await?.concat())
                    != committed.revision
            {
                return Ok(());
            }
        }
    }

    /// Deletes batches that can no longer be committed, because their upload has ended.
    pub async fn drop_unused_batches(&self) -> Result<()> {
        let [staged, uploads] =
            self.read([STAGED, UPLOADS].map(|prefix| Span::prefix(prefix).keys_only())).await?;
        let is_open = |entry: &Entry| {
            uploads
                .iter()
                .any(|upload| entry.key[STAGED.len()..].starts_with(&upload.key[UPLOADS.len()..]))
        };
        let unused = staged
            .into_iter()
            .filter(|entry| !is_open(entry))
            .map(|entry| (entry.key, Value::Deleted));
        self.write_each(unused.collect()).await
    }

    /// For writes that need not happen together.
    pub(crate) async fn write_each(&self, writes: Vec<(String, Value)>) -> Result<()> {
        for batch in batches(writes) {
            self.kv.commit(with_batch(Txn::default(), batch)).await?;
        }
        Ok(())
    }
}

pub(crate) fn too_many_conditions(txn: &Txn) -> Result<()> {
    if txn.expect.len() > MAX_TXN_KEYS {
        return Err(CatalogError::Invalid(format!(
            "one statement can drop about {MAX_TXN_KEYS} tables; drop some first"
        )));
    }
    Ok(())
}

fn batches(writes: Vec<(String, Value)>) -> Vec<Batch> {
    let (mut batches, mut bytes) = (Vec::<Batch>::new(), 0);
    for (key, value) in writes {
        let write = Write {
            key,
            value: if let Value::Durable(bytes) = value { Some(bytes) } else { None },
        };
        bytes += write.encoded_len();
        match batches.last_mut() {
            Some(last) if last.writes.len() < MAX_TXN_KEYS && bytes <= MAX_TXN_BYTES => {
                last.writes.push(write)
            }
            _ => {
                bytes = write.encoded_len();
                batches.push(Batch { writes: vec![write] });
            }
        }
    }
    batches
}

fn with_batch(txn: Txn, batch: Batch) -> Txn {
    batch.writes.into_iter().fold(txn, |txn, Write { key, value }| {
        txn.write(key, value.map_or(Value::Deleted, Value::Durable))
    })
}
