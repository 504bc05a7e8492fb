//! Changing what is stored: a put, a delete, or many objects of a table at once.
//!
//! The order is what makes a write safe: record the upload, sync the blocks, sync the manifests,
//! commit. A crash before the commit leaves only files that the upload's record accounts for.

use std::collections::BTreeMap;
use std::sync::Arc;

use facstore_catalog::{
    CatalogError, Change, Condition, Dimension, ExtentKey, NewObject, ObjectRecord, TableChange,
    TableName, Upload, check_key,
};
use facstore_codec::parquet_file::{Footer, ParquetError};
use facstore_codec::{
    Attributes, Budget, Code, Layout, Manifest, NodeId, ObjectId, Plan, folders, table_schema,
};
use futures::future::join_all;

use crate::spool::spool_failed;
use crate::wire::{Call, MAX_NAMES, Names};
use crate::{Object, Pin, Result, Spool, Store, StoreError, Traffic, blocking, now_micros};

/// Tried for an extent that its own node does not take.
const MAX_OTHER_HOMES: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct PutOptions {
    pub layout: Layout,
    pub condition: Condition,
    pub content: Content,
    pub attributes: Attributes,
}

/// What the bytes of a put are taken for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Content {
    /// Parquet if they are that. Among the files of a table, unreadable Parquet is refused.
    #[default]
    Any,
    /// Refuses anything but Parquet that fits the table under whose prefix the key lies.
    TableData,
    /// Not looked into.
    Opaque,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub object: Object,
    /// The table that gained its rows.
    pub table: Option<TableName>,
    /// Stripes that lack a block until they are repaired.
    pub degraded_stripes: usize,
}

/// Objects that are on the nodes and not yet visible. Dropping this makes them garbage.
#[derive(Debug)]
pub struct Writing<'a> {
    store: &'a Store,
    upload: Upload,
    objects: Vec<NewObject>,
    is_committed: bool,
    _running: Pin,
}

impl Store {
    pub fn begin_writing(&self) -> Writing<'_> {
        let upload = Upload::default();
        Writing {
            store: self,
            _running: self.activity.pin_upload(&upload.id),
            upload,
            objects: Vec::new(),
            is_committed: false,
        }
    }

    /// Once this returns, the object is visible and survives a power cut.
    pub async fn put(&self, key: &str, spool: Spool, options: &PutOptions) -> Result<Stored> {
        let mut writing = self.begin_writing();
        let (manifest, object) = self.describe(key, &spool, options, self.code).await?;
        self.catalog.rehearse(&object, &options.condition).await?;
        let degraded_stripes = writing.write(&spool, &manifest, object, None).await?;
        let object = writing.objects[0].clone();
        let replaced = self
            .catalog
            .apply(Change::Put {
                object: &object,
                upload: &writing.upload,
                condition: &options.condition,
            })
            .await;
        let replaced = writing.noticing_abandonment(replaced).await?;
        writing.is_committed = true;
        self.retire(&replaced).await;
        tracing::info!(key, bytes = spool.size(), layout = %manifest.plan.layout(), "stored");
        Ok(Stored {
            table: TableName::of_key(key)
                .filter(|_| object.shape.is_some() && !manifest.is_unreadable),
            object: Object { record: Arc::new(object.record), manifest: Arc::new(manifest) },
            degraded_stripes,
        })
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        self.delete_version(key, None).await
    }

    /// Deletes the object only if it has the given ETag.
    pub async fn delete_version(&self, key: &str, etag: Option<&str>) -> Result<()> {
        let deleted = self.catalog.apply(Change::Delete { key, etag }).await?;
        self.retire(&deleted).await;
        tracing::info!(key, "deleted");
        Ok(())
    }

    /// Reads the footer, if there is one, and plans the stripes.
    async fn describe(
        &self,
        key: &str,
        spool: &Spool,
        options: &PutOptions,
        code: Code,
    ) -> Result<(Manifest, NewObject)> {
        check_key(key)?;
        let (table, into_table) = (TableName::of_key(key), options.content == Content::TableData);
        if into_table && table.is_none() {
            return Err(StoreError::Invalid(format!(
                "{key:?} cannot be a table's file: names that start with _ or . are not data"
            )));
        }
        // Recovery tells versions of a key apart by this, whatever the clocks say.
        let created_micros = now_micros()
            .max(self.catalog.object(key).await?.map_or(0, |old| old.created_micros + 1));
        let encoding = self.encoding.acquire().await;
        let file = spool.file.try_clone().map_err(spool_failed)?;
        let (size, checksum) = (spool.size(), spool.checksum());
        let (key, options, extra) = (key.to_owned(), options.clone(), self.config.budget);
        let described = blocking(move || {
            let inspected = (options.content != Content::Opaque).then(|| Footer::inspect(file));
            let (found, flaw) = match inspected {
                Some(Err(cause)) if into_table => {
                    return Err(StoreError::NotTableData { key, cause });
                }
                None | Some(Err(ParquetError::NotParquet)) => (None, None),
                Some(Err(flaw)) => (None, Some(flaw)),
                Some(Ok(found)) => (Some(found), None),
            };
            let (footer, mut parquet) = found.unzip();
            parquet.iter_mut().for_each(|part| part.declares_table = into_table);
            let chunks: Vec<_> =
                footer.iter().flat_map(Footer::chunks).map(|(chunk, _)| chunk).collect();
            let manifest_bytes = Manifest::estimate_bytes(&key, parquet.as_ref(), chunks.len());
            let plan =
                Plan::new(size, &chunks, code, options.layout, Budget { extra, manifest_bytes });
            let id = ObjectId::from_bytes(uuid::Uuid::new_v4().into_bytes());
            let (is_unreadable, attributes) = (flaw.is_some(), options.attributes);
            let manifest = Manifest {
                id,
                key,
                created_micros,
                checksum,
                plan,
                parquet,
                is_unreadable,
                attributes,
            };
            let new = new_object(&manifest, footer.as_ref());
            Ok((manifest, new, flaw))
        });
        let (manifest, new, flaw) = described.await??;
        drop(encoding);
        if let Some((cause, table)) = flaw.zip(table)
            && self.catalog.table_revision(&table).await?.is_some()
        {
            return Err(StoreError::NotTableData { key: manifest.key, cause });
        }
        Ok((manifest, new))
    }

    /// Marks deleted objects on their nodes. Collection catches up with nodes that miss this.
    async fn retire(&self, deleted: &[ObjectRecord]) {
        let mut by_node = BTreeMap::<NodeId, Vec<ObjectId>>::new();
        for record in deleted {
            record
                .manifest_nodes
                .iter()
                .for_each(|node| by_node.entry(*node).or_default().push(record.id));
        }
        let traffic = &Traffic::default();
        let batches = by_node
            .iter()
            .flat_map(|(node, ids)| ids.chunks(MAX_NAMES).map(move |ids| (*node, ids)));
        join_all(batches.map(|(node, ids)| {
            self.roster.call(node, Call::RetireObjects(Names::of(ids)), traffic)
        }))
        .await;
        if !deleted.is_empty() {
            self.garbage_made.notify_one();
        }
    }
}

impl Writing<'_> {
    /// Stores a Parquet file for the table. It may take the key of an object that the commit removes.
    pub async fn add(&mut self, key: &str, spool: Spool) -> Result<()> {
        let options = PutOptions { content: Content::TableData, ..PutOptions::default() };
        let (manifest, object) =
            self.store.describe(key, &spool, &options, self.store.code).await?;
        self.write(&spool, &manifest, object, None).await.map(drop)
    }

    /// Its manifest has as many copies as any other, so that planning need not wait for its node.
    pub async fn add_extent(
        &mut self,
        key: &ExtentKey,
        spool: Spool,
        of: &Dimension,
    ) -> Result<()> {
        let (store, no_parity) = (self.store, Code::new(1, 0).map_err(StoreError::Invalid)?);
        let (manifest, mut object) =
            store.describe(&key.to_string(), &spool, &PutOptions::default(), no_parity).await?;
        let nodes = store.roster.takers().candidates.iter().filter(|node| node.up).count();
        object
            .record
            .manifest_nodes
            .resize(nodes.clamp(1, store.code.m() + 1), ObjectRecord::NOWHERE);
        let (mut node, mut failed) = (store.home(of, key.partition, &[])?, Vec::new());
        loop {
            match self.write(&spool, &manifest, object.clone(), Some(node)).await {
                Err(error @ (StoreError::Full(_) | StoreError::Unavailable(_)))
                    if failed.len() < MAX_OTHER_HOMES =>
                {
                    failed.push(node);
                    node = store.home(of, key.partition, &failed).map_err(|_| error)?;
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Makes the change and all that was added visible at once. Returns the rows that it removed,
    /// or `None` if there was nothing to do.
    pub async fn commit(mut self, change: &TableChange) -> Result<Option<u64>> {
        let catalog = &self.store.catalog;
        let changed = async {
            catalog.extend_upload(&mut self.upload, None).await?;
            catalog.change_table(change, &self.objects, &self.upload).await
        };
        let changed = changed.await;
        let Some(removed) = self.noticing_abandonment(changed).await? else { return Ok(None) };
        self.is_committed = true;
        self.store.retire(&removed).await;
        Ok(Some(removed.iter().filter_map(|object| object.rows).sum()))
    }

    /// Returns how many stripes are degraded.
    async fn write(
        &mut self,
        spool: &Spool,
        manifest: &Manifest,
        mut new: NewObject,
        only_node: Option<NodeId>,
    ) -> Result<usize> {
        let store = self.store;
        let _encoding = store.encoding.acquire().await;
        match only_node {
            Some(node) => new.record.stripes.iter_mut().flatten().for_each(|block| block.0 = node),
            None => store.place(&mut new.record).await?,
        }
        let recorded = store.catalog.extend_upload(&mut self.upload, Some(manifest.id)).await;
        self.noticing_abandonment(recorded).await?;
        let degraded = store.write_blocks(spool, &manifest.plan, &new.record).await?;
        store.write_manifests(manifest, &mut new.record).await?;
        self.objects.push(new);
        Ok(degraded)
    }

    /// A collector that took this process for dead cannot know of the files written since.
    async fn noticing_abandonment<T>(
        &self,
        outcome: std::result::Result<T, CatalogError>,
    ) -> Result<T> {
        if let Err(CatalogError::Abandoned) = outcome {
            self.store.catalog.discard(self.upload.objects()).await?;
        }
        Ok(outcome?)
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        if !self.is_committed {
            self.store.garbage_made.notify_one();
        }
    }
}

/// The catalog entry for a manifest, before its blocks have nodes.
pub(crate) fn new_object(manifest: &Manifest, footer: Option<&Footer>) -> NewObject {
    let mut record = ObjectRecord::unplaced(
        manifest.key.clone(),
        manifest.id,
        manifest.created_micros,
        &manifest.plan,
    );
    record.rows = footer.map(Footer::rows);
    record.given_etag = manifest.attributes.etag.clone();
    let declares_table = manifest.parquet.as_ref().is_some_and(|part| part.declares_table);
    // A folder such as `_temporary` becomes a table only if it is asked to.
    let table = TableName::of_key(&manifest.key);
    let is_data = table.is_some_and(|table| declares_table || !folders::is_hidden(table.name()));
    let shape =
        footer.map(|footer| table_schema::shape(footer, TableName::path_in(&manifest.key)).into());
    let shape = shape.or(manifest.is_unreadable.then_some(table_schema::UNREADABLE.into()));
    NewObject { record, shape: shape.filter(|_| is_data), declares_table }
}
