//! A key or a prefix in an allowed store, and all that is done there apart from ranged reads.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use futures::stream::{self, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use crate::hedge::{Arrival, Attempts, hedged};
use crate::model::Kind;
use crate::{Cloud, CloudError, Result, on_network};

const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 2;

#[derive(Clone, Debug)]
pub struct Location {
    pub(crate) cloud: Arc<Cloud>,
    pub(crate) path: Path,
}

/// One version of an object in a store.
#[derive(Clone, Debug)]
pub struct Blob {
    pub location: Location,
    /// The part of its key below the location that was listed.
    pub name: String,
    pub size: u64,
    pub etag: Option<String>,
    pub modified_micros: i64,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.cloud.root, self.path)
    }
}

impl Location {
    /// Each part of `name` stays a name, so the result lies below this location.
    pub fn join(&self, name: &str) -> Self {
        let parts = name.split('/').filter(|part| !part.is_empty());
        Self { cloud: self.cloud.clone(), path: parts.fold(self.path.clone(), Path::join) }
    }

    /// Whether a read that is not urgent would now be in nobody's way.
    pub fn is_link_spare(&self) -> bool {
        self.cloud.model.is_link_spare()
    }

    /// Up to `limit` objects below this prefix whose names sort after `after`, in order.
    pub async fn list(&self, after: &str, limit: usize) -> Result<Vec<Blob>> {
        let (this, offset) = (self.clone(), (!after.is_empty()).then(|| self.join(after).path));
        on_network(async move {
            let Cloud { client, model, .. } = this.cloud.as_ref();
            let (this, offset) = (&this, &offset);
            let attempt = |progress: Arc<Arrival>| async move {
                let listing = match offset {
                    Some(offset) => client.list_with_offset(Some(&this.path), offset),
                    None => client.list(Some(&this.path)),
                };
                let (first, rest) = listing.take(limit).into_future().await;
                progress.answered(model, 0);
                let found = stream::iter(first).chain(rest).map_ok(|about| this.blob(about));
                found.try_collect().await.map_err(|error| CloudError::at(&this, error))
            };
            hedged(model, Kind::List, attempt).await
        })
        .await
    }

    /// The object with just this key.
    pub async fn head(&self) -> Result<Blob> {
        self.retried(|this| async move { Ok(this.blob(this.cloud.client.head(&this.path).await?)) })
            .await
    }

    /// The object appears whole or not at all.
    pub async fn upload(&self, file: Arc<File>, len: u64) -> Result<()> {
        self.retried(|this| this.send(file.clone(), len)).await
    }

    async fn send(self, file: Arc<File>, len: u64) -> object_store::Result<()> {
        let step = PART_BYTES.max(len.div_ceil(MAX_PARTS));
        let read = move |start: u64| {
            let mut part = vec![0; step.min(len - start) as usize];
            let read = tokio::task::block_in_place(|| file.read_exact_at(&mut part, start));
            let failed = |error| object_store::Error::Generic { store: "local", source: error };
            read.map(|()| part.into()).map_err(|error| failed(error.into()))
        };
        if len <= step {
            return self.cloud.client.put(&self.path, read(0)?).await.map(drop);
        }
        let mut upload = self.cloud.client.put_multipart(&self.path).await?;
        let parts = stream::iter((0..len).step_by(step as usize)).map(read);
        let sending = parts.map_ok(|part| upload.put_part(part));
        let outcome = match sending.try_buffer_unordered(PARTS_IN_FLIGHT).try_collect().await {
            Ok(()) => upload.complete().await.map(drop),
            failed => failed,
        };
        if outcome.is_err() {
            // If this fails too, the parts stay until the bucket's own rules remove them.
            let _ = upload.abort().await;
        }
        outcome
    }

    /// Within one store.
    pub async fn copy_to(&self, target: &Self) -> Result<()> {
        let copy =
            |this: Self, target| async move { this.cloud.client.copy(&this.path, &target).await };
        self.retried(|this| copy(this, target.path.clone())).await
    }

    /// Succeeds if there is no such object.
    pub async fn delete(&self) -> Result<()> {
        match self.retried(|this| async move { this.cloud.client.delete(&this.path).await }).await {
            Err(CloudError::NotFound(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// `request` must be safe to repeat.
    async fn retried<T: Send + 'static, F>(&self, request: impl Fn(Self) -> F) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let mut attempts = Attempts::default();
        loop {
            let (this, attempt) = (self.clone(), request(self.clone()));
            let outcome =
                on_network(async move { attempt.await.map_err(|e| CloudError::at(&this, e)) })
                    .await;
            if !outcome.as_ref().is_err_and(|error| attempts.allow_another(error)) {
                return outcome;
            }
        }
    }

    fn blob(&self, about: ObjectMeta) -> Blob {
        let below = about.location.as_ref().strip_prefix(self.path.as_ref()).unwrap_or_default();
        Blob {
            name: below.trim_start_matches('/').into(),
            location: Self { cloud: self.cloud.clone(), path: about.location },
            size: about.size,
            // It goes back in a header, where the library would panic at a line break.
            etag: about.e_tag.filter(|etag| http::HeaderValue::from_str(etag).is_ok()),
            modified_micros: about.last_modified.timestamp_micros(),
        }
    }
}
