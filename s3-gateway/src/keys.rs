//! From a bucket and an S3 key to an object's key.

use facstore_catalog::TableName;
use s3s::S3ErrorCode::InvalidBucketName;

use crate::Result;
use crate::error::error;

/// Also keeps requests out of `system`, where multipart uploads wait.
pub(crate) fn full_key(bucket: &str, key: &str) -> Result<String> {
    TableName::new(bucket, bucket).map_err(|cause| error(InvalidBucketName, cause))?;
    Ok(format!("{bucket}/{key}"))
}
