//! Put, copy and delete.

use facstore_catalog::{CatalogError, Condition};
use facstore_codec::Attributes;
use facstore_store::{Object, Pin, PutOptions, StoreError};
use futures::{StreamExt, TryStreamExt, stream};
use s3s::S3ErrorCode::*;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopySource, DeleteObjectsInput,
    DeleteObjectsOutput, DeletedObject, ETag, MetadataDirective, ObjectIdentifier, PutObjectInput,
    PutObjectOutput,
};
use s3s::{S3Request, S3Response};

use crate::attributes::{self, Headers, ReadCondition, to_send, write_condition};
use crate::body::{Intake, MAX_REQUEST_BYTES, Received, receive};
use crate::checksum::{self, Algorithm, fields};
use crate::error::{error, invalid, storage, unsupported};
use crate::keys::full_key;
use crate::list::PAGE_ENTRIES;
use crate::{Gateway, Result, etag, modified};

pub(crate) const DELETES_AT_ONCE: usize = 8;

/// The conditions on the source of a copy, which both kinds of request spell alike.
macro_rules! source_condition {
    ($input:expr) => {
        $crate::attributes::ReadCondition {
            matches: $input.copy_source_if_match.take(),
            matches_not: $input.copy_source_if_none_match.take(),
            modified_since: $input.copy_source_if_modified_since.take(),
            unmodified_since: $input.copy_source_if_unmodified_since.take(),
        }
    };
}
pub(crate) use source_condition;

impl Gateway {
    pub(crate) async fn put(
        &self,
        mut request: S3Request<PutObjectInput>,
    ) -> Result<S3Response<PutObjectOutput>> {
        let key = full_key(&request.input.bucket, &request.input.key)?;
        let (headers, condition) =
            (attributes::kept(&request.headers, &request.uri)?, write_condition(&request.headers)?);
        self.keep_bucket(&request.input.bucket).await?;
        let body = request.input.body.take();
        let received = receive(&self.store, &request, body, None).await?;
        let sent = to_send(&received.checksum_header());
        let object = self.store_whole(&key, received, headers, condition).await?;
        let output = PutObjectOutput { e_tag: etag(&object.record), ..Default::default() };
        Ok(S3Response::with_headers(output, sent))
    }

    pub(crate) async fn copy(
        &self,
        request: S3Request<CopyObjectInput>,
    ) -> Result<CopyObjectOutput> {
        let mut input = request.input;
        let (key, condition) =
            (full_key(&input.bucket, &input.key)?, write_condition(&request.headers)?);
        self.keep_bucket(&input.bucket).await?;
        let wanted = source_condition!(input);
        let source = self.open_source(&input.copy_source, wanted).await?;
        let old = &source.0.manifest.attributes.headers;
        let mut headers = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            None | Some(MetadataDirective::COPY) => old.clone(),
            Some(MetadataDirective::REPLACE) => attributes::kept(&request.headers, &request.uri)?,
            Some(other) => {
                return Err(invalid(format!("there is no metadata directive {other:?}")));
            }
        };
        headers.retain(|name, _| !name.starts_with(checksum::PREFIX));
        let named =
            input.checksum_algorithm.map(|name| Algorithm::named(name.as_str())).transpose()?;
        let algorithm = named.or(Algorithm::stored(old).map(|(algorithm, _)| algorithm));
        let whole = 0..source.0.record.size();
        let received = self.read_source(source, whole, algorithm).await?;
        let object = self.store_whole(&key, received, headers, condition).await?;
        let mut result = CopyObjectResult {
            e_tag: etag(&object.record),
            last_modified: Some(modified(&object.record)),
            ..Default::default()
        };
        checksum::report(&object.manifest.attributes.headers, fields!(result));
        Ok(CopyObjectOutput { copy_object_result: Some(result), ..Default::default() })
    }

    async fn store_whole(
        &self,
        key: &str,
        received: Received,
        mut headers: Headers,
        condition: Condition,
    ) -> Result<Object> {
        headers.extend(received.checksum_header());
        headers.extend(
            received.checksum.map(|_| (checksum::TYPE.into(), checksum::FULL_OBJECT.into())),
        );
        let attributes =
            Attributes { etag: hex::encode(received.md5), headers, ..Default::default() };
        let options = PutOptions { condition, attributes, ..PutOptions::default() };
        Ok(self.store.put(key, received.spool, &options).await.map_err(storage)?.object)
    }

    pub(crate) async fn open_source(
        &self,
        source: &CopySource,
        condition: ReadCondition,
    ) -> Result<(Object, Pin)> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(unsupported("access points"));
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(unsupported("versions of an object"));
        }
        let opened = self.open(bucket, key).await?;
        let unmet = |_| error(PreconditionFailed, "the source does not meet the copy's conditions");
        condition.check(&opened.0.record).map_err(unmet).map(|()| opened)
    }

    pub(crate) async fn read_source(
        &self,
        source: (Object, Pin),
        range: std::ops::Range<u64>,
        checksum: Option<Algorithm>,
    ) -> Result<Received> {
        if range.end - range.start > MAX_REQUEST_BYTES {
            return Err(error(InvalidRequest, "a request may copy 5 GiB; copy in parts"));
        }
        let mut intake = Intake::new(&self.store, true, checksum).await?;
        intake.take(self.store.stream(source, range).map_err(storage)?.map_err(storage)).await?;
        Ok(intake.finish())
    }

    /// Without an ETag to match, it succeeds where there is nothing to delete.
    pub(crate) async fn remove(&self, key: &str, etag: Option<&ETag>) -> Result<()> {
        match self.store.delete_version(key, etag.map(ETag::value)).await {
            Err(StoreError::Catalog(CatalogError::NotFound(_))) if etag.is_none() => Ok(()),
            outcome => outcome.map_err(storage),
        }
    }

    pub(crate) async fn remove_many(
        &self,
        input: DeleteObjectsInput,
    ) -> Result<DeleteObjectsOutput> {
        let (bucket, delete) = (&input.bucket, input.delete);
        if delete.objects.len() > PAGE_ENTRIES {
            return Err(error(
                MalformedXML,
                format!("a request may delete {PAGE_ENTRIES} objects"),
            ));
        }
        self.keep_bucket(bucket).await?;
        let remove = |object: ObjectIdentifier| async move {
            let is_plain = object.version_id.as_deref().is_none_or(|version| version == "null")
                && object.size.is_none()
                && object.last_modified_time.is_none();
            let outcome = match full_key(bucket, &object.key) {
                Ok(key) if is_plain => self.remove(&key, object.e_tag.as_ref()).await,
                Ok(_) => Err(unsupported("deleting by version, size or time")),
                Err(error) => Err(error),
            };
            (Some(object.key), outcome)
        };
        let mut outcomes = stream::iter(delete.objects).map(remove).buffered(DELETES_AT_ONCE);
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        while let Some((key, outcome)) = outcomes.next().await {
            match outcome {
                Ok(()) if delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key, ..Default::default() }),
                Err(error) => errors.push(s3s::dto::Error {
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(String::from),
                    key,
                    version_id: None,
                }),
            }
        }
        Ok(DeleteObjectsOutput {
            deleted: Some(deleted),
            errors: Some(errors),
            request_charged: None,
        })
    }
}
