//! Cloud object stores, read at the speed of the link, after *AnyBlob* (Durner, Leis and Neumann).
//!
//! Only the stores that an admin has named can be reached. This crate knows nothing of Parquet,
//! blocks or SQL.

mod addresses;
mod config;
mod error;
mod fetch;
mod hedge;
mod location;
mod model;
mod queue;

use std::sync::{Arc, LazyLock};

use object_store::ObjectStore;
use object_store::path::Path;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

pub use error::CloudError;
pub use location::{Blob, Location};

type Result<T> = std::result::Result<T, CloudError>;

/// Above any store's longest key.
const MAX_URL_BYTES: usize = 4096;

/// All requests share these few threads, where no query can hold them up.
static NETWORK: LazyLock<Runtime> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(cores.div_ceil(2).min(16)).thread_name("facstore-cloud").enable_all();
    builder.build().expect("threads for cloud requests")
});

/// The allowed stores. By default there are none.
#[derive(Clone, Debug, Default)]
pub struct Clouds(Vec<Arc<Cloud>>);

/// A bucket, or the part of one under a prefix.
struct Cloud {
    /// Such as `s3://bucket`.
    root: String,
    prefix: Path,
    client: Box<dyn ObjectStore>,
    model: Arc<model::Model>,
    queue: queue::Queue,
}

/// Leaves out the client, which holds credentials.
impl std::fmt::Debug for Cloud {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.root, self.prefix)
    }
}

impl Clouds {
    /// From the text of a stores file. Contacts none of them.
    pub fn parse(text: &str) -> Result<Self> {
        config::parse(text).map(Self)
    }

    /// Fails unless `url` lies in an allowed store. Of several, the one that is closest serves it.
    pub fn locate(&self, url: &str) -> Result<Location> {
        let refused = || CloudError::NotAllowed(url.into());
        let (root, path) = split(url).ok_or_else(refused)?;
        let holders = self.0.iter().filter(|c| c.root == root && path.prefix_matches(&c.prefix));
        let cloud = holders.max_by_key(|cloud| cloud.prefix.parts_count()).ok_or_else(refused)?;
        Ok(Location { cloud: cloud.clone(), path })
    }
}

/// The root and the key, which is taken as it is written. It may not have a `..` or `.` part,
/// nor a backslash, which Azure takes for a slash.
fn split(url: &str) -> Option<(&str, Path)> {
    let (_, rest) =
        url.split_once("://").filter(|_| url.len() <= MAX_URL_BYTES && !url.contains('\\'))?;
    let (root, path) = url.split_at(url.len() - rest.len() + rest.find('/').unwrap_or(rest.len()));
    Some((root, Path::parse(path).ok()?))
}

/// Runs `work` on the network's threads, until the returned future is dropped.
async fn on_network<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let mut task = JoinSet::new();
    task.spawn_on(work, NETWORK.handle());
    let ended = task.join_next().await.expect("one task");
    ended.map_err(|error| CloudError::Failed(error.to_string()))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_under_an_allowed_prefix_is_found() {
        let store = "url = 's3://lake/open'\naccess_key_id = 'a'\nsecret_access_key = 'b'";
        let clouds = Clouds::parse(&format!("[one]\n{store}")).unwrap();
        for url in ["s3://lake/open", "s3://lake/open/", "s3://lake/open/a b/%2e%2e/?#"] {
            assert_eq!(clouds.locate(url).unwrap().to_string(), url.trim_end_matches('/'));
        }
        let outside = [
            "s3://lake",
            "s3://lake/opened",
            "s3://lake/open/../closed",
            "s3://lake/open//x",
            "s3://lake/open/..\\closed",
            "s3://lake.example/open",
            "s3://lake@other/open",
            "gs://lake/open",
            "file:///lake/open",
            "/lake/open",
        ];
        for url in outside {
            assert!(matches!(clouds.locate(url), Err(CloudError::NotAllowed(_))), "{url}");
        }
    }
}
