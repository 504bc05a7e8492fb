//! The operations that facstore has. `s3s` answers any other with NotImplemented.

use async_trait::async_trait;
use s3s::dto::*;
use s3s::{S3, S3Request as Request, S3Response};

use crate::keys::full_key;
use crate::multipart::Upload;
use crate::{Gateway, Result};

type Reply<T> = Result<S3Response<T>>;

fn nothing<T: Default>(_: impl Sized) -> S3Response<T> {
    S3Response::new(T::default())
}

#[async_trait]
impl S3 for Gateway {
    async fn list_buckets(&self, request: Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
        self.buckets(request.input).await.map(S3Response::new)
    }

    async fn create_bucket(
        &self,
        request: Request<CreateBucketInput>,
    ) -> Reply<CreateBucketOutput> {
        self.make_bucket(&request.input.bucket).await.map(nothing)
    }

    async fn head_bucket(&self, request: Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        self.check_bucket(&request.input.bucket).await.map(nothing)
    }

    async fn delete_bucket(
        &self,
        request: Request<DeleteBucketInput>,
    ) -> Reply<DeleteBucketOutput> {
        self.remove_bucket(&request.input.bucket).await.map(nothing)
    }

    async fn get_bucket_location(
        &self,
        request: Request<GetBucketLocationInput>,
    ) -> Reply<GetBucketLocationOutput> {
        self.check_bucket(&request.input.bucket).await.map(nothing)
    }

    async fn get_bucket_versioning(
        &self,
        request: Request<GetBucketVersioningInput>,
    ) -> Reply<GetBucketVersioningOutput> {
        self.check_bucket(&request.input.bucket).await.map(nothing)
    }

    async fn list_objects(&self, request: Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
        self.list_from(request.input).await.map(|(page, _)| S3Response::new(page))
    }

    async fn list_objects_v2(
        &self,
        request: Request<ListObjectsV2Input>,
    ) -> Reply<ListObjectsV2Output> {
        self.list(request.input).await.map(S3Response::new)
    }

    async fn get_object(&self, request: Request<GetObjectInput>) -> Reply<GetObjectOutput> {
        self.get(request.input).await
    }

    async fn head_object(&self, request: Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
        self.head(request.input).await
    }

    async fn get_object_tagging(
        &self,
        request: Request<GetObjectTaggingInput>,
    ) -> Reply<GetObjectTaggingOutput> {
        // Clients ask before they copy in parts.
        self.open(&request.input.bucket, &request.input.key).await.map(nothing)
    }

    async fn put_object(&self, request: Request<PutObjectInput>) -> Reply<PutObjectOutput> {
        self.put(request).await
    }

    async fn copy_object(&self, request: Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
        self.copy(request).await.map(S3Response::new)
    }

    async fn delete_object(
        &self,
        request: Request<DeleteObjectInput>,
    ) -> Reply<DeleteObjectOutput> {
        let DeleteObjectInput { bucket, key, if_match, .. } = request.input;
        self.keep_bucket(&bucket).await?;
        let etag = if_match.and_then(ETagCondition::into_etag);
        self.remove(&full_key(&bucket, &key)?, etag.as_ref()).await.map(nothing)
    }

    async fn delete_objects(
        &self,
        request: Request<DeleteObjectsInput>,
    ) -> Reply<DeleteObjectsOutput> {
        self.remove_many(request.input).await.map(S3Response::new)
    }

    async fn create_multipart_upload(
        &self,
        request: Request<CreateMultipartUploadInput>,
    ) -> Reply<CreateMultipartUploadOutput> {
        self.begin_upload(request).await.map(S3Response::new)
    }

    async fn upload_part(&self, request: Request<UploadPartInput>) -> Reply<UploadPartOutput> {
        self.put_part(request).await
    }

    async fn upload_part_copy(
        &self,
        request: Request<UploadPartCopyInput>,
    ) -> Reply<UploadPartCopyOutput> {
        self.copy_part(request.input).await.map(S3Response::new)
    }

    async fn complete_multipart_upload(
        &self,
        request: Request<CompleteMultipartUploadInput>,
    ) -> Reply<CompleteMultipartUploadOutput> {
        self.complete(request).await.map(S3Response::new)
    }

    async fn abort_multipart_upload(
        &self,
        request: Request<AbortMultipartUploadInput>,
    ) -> Reply<AbortMultipartUploadOutput> {
        let upload = Upload::new(&request.input.bucket, &request.input.upload_id)?;
        self.open_upload(&upload, &request.input.key).await?;
        self.abort(&upload).await.map(nothing)
    }

    async fn list_parts(&self, request: Request<ListPartsInput>) -> Reply<ListPartsOutput> {
        self.parts(request.input).await.map(S3Response::new)
    }

    async fn list_multipart_uploads(
        &self,
        request: Request<ListMultipartUploadsInput>,
    ) -> Reply<ListMultipartUploadsOutput> {
        self.uploads(request.input).await.map(S3Response::new)
    }

    async fn select_object_content(
        &self,
        request: Request<SelectObjectContentInput>,
    ) -> Reply<SelectObjectContentOutput> {
        self.select(request).await.map(S3Response::new)
    }
}
