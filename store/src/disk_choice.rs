//! Which kind of disk a configured place names.

use std::path::Path;
use std::sync::Arc;

use crate::Config;
use crate::bucket_disk::BucketDisk;
use crate::disk::{Disk, LocalDisk};

pub(crate) fn is_url(place: &Path) -> bool {
    place.to_string_lossy().contains("://")
}

/// The disk at `place`: a URL in one of the allowed stores, or a directory from `dir`.
pub(crate) fn open_disk(dir: &Path, place: &Path, config: &Config) -> crate::Result<Arc<dyn Disk>> {
    if !is_url(place) {
        return Ok(Arc::new(LocalDisk::new(dir.join(place)).locked()?));
    }
    let root = config.clouds.locate(&place.to_string_lossy())?;
    Ok(Arc::new(BucketDisk::new(root, config.spool_dir.clone())))
}
