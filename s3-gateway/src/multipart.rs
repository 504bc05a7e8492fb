//! Multipart uploads while they are open.
//!
//! An upload is an empty object, its marker, and each part is an object too. So parts are as safe
//! as anything else, and any node can take the next one. Whoever deletes the marker ends the upload.

use std::time::Duration;

use facstore_catalog::{CatalogError, Condition, ObjectRecord};
use facstore_codec::Attributes;
use facstore_store::{Content, Object, PutOptions, Spool, StoreError};
use futures::{StreamExt, TryStreamExt, stream};
use s3s::S3ErrorCode::NoSuchUpload;
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Response};

use crate::attributes::{self, to_send};
use crate::body::{Received, receive};
use crate::checksum::{self, Algorithm, fields};
use crate::error::{error, invalid, storage};
use crate::list::Page;
use crate::write::{DELETES_AT_ONCE, source_condition};
use crate::{Gateway, Result, etag, modified};

/// No bucket or table can be called `system`.
pub(crate) const MARKERS: &str = "system/uploads/";
const PARTS: &str = "system/parts/";
pub(crate) const MAX_PARTS: i32 = 10_000;
const SWEEP_EVERY: Duration = Duration::from_secs(600);

/// An upload that need not exist.
#[derive(Clone)]
pub(crate) struct Upload {
    pub(crate) bucket: String,
    pub(crate) id: String,
}

pub(crate) fn no_such_upload() -> S3Error {
    error(NoSuchUpload, "the upload does not exist; it may have been completed or aborted")
}

impl Upload {
    pub(crate) fn new(bucket: &str, id: &str) -> Result<Self> {
        let is_ours = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_ours.then(|| Self { bucket: bucket.into(), id: id.into() }).ok_or_else(no_such_upload)
    }

    pub(crate) fn marker(&self) -> String {
        format!("{MARKERS}{}/{}", self.bucket, self.id)
    }

    pub(crate) fn parts(&self) -> String {
        format!("{PARTS}{}/{}/", self.bucket, self.id)
    }

    pub(crate) fn part(&self, number: i32) -> String {
        format!("{}{number:05}", self.parts())
    }
}

impl Gateway {
    pub(crate) async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Result<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, checksum_algorithm, checksum_type, .. } =
            request.input;
        let mut headers = attributes::kept(&request.headers, &request.uri)?;
        if let Some(name) = &checksum_algorithm {
            let algorithm = Algorithm::named(name.as_str())?;
            let usual = if algorithm.name() == "CRC64NVME" {
                checksum::FULL_OBJECT
            } else {
                checksum::COMPOSITE
            };
            let kind = checksum_type.as_ref().map_or(usual, ChecksumType::as_str);
            if ![checksum::FULL_OBJECT, checksum::COMPOSITE].contains(&kind) {
                return Err(invalid(format!("there is no checksum type {kind:?}")));
            }
            headers.extend([
                (algorithm.header(), String::new()),
                (checksum::TYPE.into(), kind.into()),
            ]);
        }
        self.keep_bucket(&bucket).await?;
        let upload = Upload::new(&bucket, &uuid::Uuid::now_v7().simple().to_string())?;
        let checksum_type = headers.get(checksum::TYPE).map(|kind| kind.clone().into());
        let attributes = Attributes { headers, target: key.clone(), ..Default::default() };
        self.store_piece(&upload.marker(), self.store.spool().await.map_err(storage)?, attributes)
            .await?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(upload.id),
            checksum_algorithm,
            checksum_type,
            ..Default::default()
        })
    }

    async fn store_piece(&self, key: &str, spool: Spool, attributes: Attributes) -> Result<Object> {
        let condition = Condition { replace: true, ..Condition::default() };
        let options =
            PutOptions { condition, content: Content::Opaque, attributes, ..Default::default() };
        Ok(self.store.put(key, spool, &options).await.map_err(storage)?.object)
    }

    /// What the finished object is to have, if the upload is open and is for this key.
    pub(crate) async fn open_upload(&self, upload: &Upload, key: &str) -> Result<Attributes> {
        match self.store.open(&upload.marker()).await {
            Ok((marker, _)) if marker.manifest.attributes.target == key => {
                Ok(marker.manifest.attributes.clone())
            }
            Ok(_) | Err(StoreError::Catalog(CatalogError::NotFound(_))) => Err(no_such_upload()),
            Err(error) => Err(storage(error)),
        }
    }

    pub(crate) async fn is_open(&self, upload: &Upload) -> Result<bool> {
        Ok(self.store.catalog().object(&upload.marker()).await.map_err(storage)?.is_some())
    }

    /// The upload, and the checksum that its parts must have.
    async fn expect_part(
        &self,
        (bucket, key): (&str, &str),
        id: &str,
        number: i32,
    ) -> Result<(Upload, Option<Algorithm>)> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(invalid(format!("parts are numbered from 1 to {MAX_PARTS}")));
        }
        let upload = Upload::new(bucket, id)?;
        let headers = self.open_upload(&upload, key).await?.headers;
        Ok((upload, Algorithm::stored(&headers).map(|(algorithm, _)| algorithm)))
    }

    async fn store_part(&self, upload: &Upload, number: i32, received: Received) -> Result<Object> {
        let (etag, headers) = (hex::encode(&received.md5), received.checksum_header());
        let attributes = Attributes { etag, headers, ..Default::default() };
        let part = self.store_piece(&upload.part(number), received.spool, attributes).await?;
        // Whoever ended the upload in the meantime may have missed this part.
        if !self.is_open(upload).await? {
            self.remove(&part.record.key, None).await?;
            return Err(no_such_upload());
        }
        Ok(part)
    }

    pub(crate) async fn put_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> Result<S3Response<UploadPartOutput>> {
        let (body, input) = (request.input.body.take(), &request.input);
        let (upload, algorithm) = self
            .expect_part((&input.bucket, &input.key), &input.upload_id, input.part_number)
            .await?;
        let received = receive(&self.store, &request, body, algorithm).await?;
        let Object { record, manifest } =
            self.store_part(&upload, input.part_number, received).await?;
        let output = UploadPartOutput { e_tag: etag(&record), ..Default::default() };
        Ok(S3Response::with_headers(output, to_send(&manifest.attributes.headers)))
    }

    pub(crate) async fn copy_part(
        &self,
        mut input: UploadPartCopyInput,
    ) -> Result<UploadPartCopyOutput> {
        let (upload, algorithm) = self
            .expect_part((&input.bucket, &input.key), &input.upload_id, input.part_number)
            .await?;
        let wanted = source_condition!(input);
        let source = self.open_source(&input.copy_source, wanted).await?;
        let size = source.0.record.size();
        let range = match input.copy_source_range.as_deref().map(Range::parse) {
            None => 0..size,
            Some(Ok(Range::Int { first, last: Some(last) })) if first <= last && last < size => {
                first..last + 1
            }
            Some(_) => {
                return Err(invalid(format!(
                    "the range must be bytes=FIRST-LAST, within {size} bytes"
                )));
            }
        };
        let received = self.read_source(source, range, algorithm).await?;
        let Object { record, manifest } =
            self.store_part(&upload, input.part_number, received).await?;
        let mut result = CopyPartResult {
            e_tag: etag(&record),
            last_modified: Some(modified(&record)),
            ..Default::default()
        };
        checksum::report(&manifest.attributes.headers, fields!(result));
        Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
    }

    pub(crate) async fn abort(&self, upload: &Upload) -> Result<()> {
        match self.store.delete(&upload.marker()).await {
            Err(StoreError::Catalog(CatalogError::NotFound(_))) => return Err(no_such_upload()),
            deleted => deleted.map_err(storage)?,
        }
        self.remove_under(&upload.parts()).await
    }

    pub(crate) async fn abort_all(&self, bucket: &str) -> Result<()> {
        self.remove_under(&format!("{MARKERS}{bucket}/")).await?;
        self.remove_under(&format!("{PARTS}{bucket}/")).await
    }

    pub(crate) async fn remove_under(&self, prefix: &str) -> Result<()> {
        let records =
            self.store.catalog().objects(prefix, "", usize::MAX).await.map_err(storage)?;
        let remove = |record: ObjectRecord| async move { self.remove(&record.key, None).await };
        stream::iter(records).map(remove).buffer_unordered(DELETES_AT_ONCE).try_collect().await
    }

    /// Removes the parts that a crash left behind. A marker comes before its parts and never returns.
    pub(crate) async fn keep_sweeping(&self) {
        let sweep = async || {
            let folders = async |prefix: &str| {
                Page::read(&self.store, (prefix, "/"), "", usize::MAX, false)
                    .await
                    .map(|page| page.folders)
            };
            for of_bucket in folders(PARTS).await? {
                for of_upload in folders(&of_bucket).await? {
                    let bucket = of_bucket[PARTS.len()..].trim_end_matches('/');
                    let upload =
                        Upload::new(bucket, of_upload[of_bucket.len()..].trim_end_matches('/'));
                    if let Ok(upload) = upload
                        && !self.is_open(&upload).await?
                    {
                        self.remove_under(&upload.parts()).await?;
                    }
                }
            }
            Ok::<_, S3Error>(())
        };
        loop {
            if let Err(error) = sweep().await {
                tracing::debug!("the sweep for leftover parts is put off: {error}");
            }
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }
}
