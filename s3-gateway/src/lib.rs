//! The S3 API. A bucket is a schema, and an S3 key is the rest of an object's key.
//!
//! The gateway keeps nothing of its own, so any node serves any request. Even a multipart upload
//! is made of ordinary objects.

mod access;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod complete;
mod error;
mod http;
mod keys;
mod list;
mod list_uploads;
mod multipart;
mod patience;
mod read;
mod select;
mod service;
mod write;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use facstore_catalog::ObjectRecord;
use facstore_physical::{Caller, Engine};
use facstore_store::Store;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use s3s::dto::{ETag, Timestamp};

type Result<T> = s3s::S3Result<T>;

/// Finds the secret of an access key, and whose it is.
pub type Keys = Arc<dyn Fn(&str) -> Option<(String, Caller)> + Send + Sync>;

#[derive(Clone)]
pub struct Gateway {
    store: Arc<Store>,
    engine: Arc<Engine>,
    keys: Keys,
    /// Under each, a host name such as `bucket.DOMAIN` stands for that bucket.
    domains: Arc<[String]>,
}

impl Gateway {
    pub fn new(store: Arc<Store>, engine: Arc<Engine>, keys: Keys, domains: &[String]) -> Self {
        let domains =
            domains.iter().map(|domain| domain.to_lowercase()).chain(["localhost".into()]);
        Self { store, engine, keys, domains: domains.collect() }
    }
}

fn etag(object: &ObjectRecord) -> Option<ETag> {
    Some(ETag::Strong(object.etag()))
}

/// In whole seconds, as HTTP's dates are, so that a listing and a header agree.
fn modified(object: &ObjectRecord) -> Timestamp {
    (UNIX_EPOCH + Duration::from_secs(object.created_micros / 1_000_000)).into()
}

/// `s3s` takes only streams that threads can share.
fn shareable<T>(
    items: impl Stream<Item = T> + Send + 'static,
) -> impl Stream<Item = T> + Send + Sync {
    let items = Mutex::new(items.boxed());
    stream::poll_fn(move |waker| items.lock().poll_next_unpin(waker))
}
