//! Get and head.

use std::ops::Range;

use ::http::{HeaderMap, HeaderValue, StatusCode, header};
use facstore_catalog::CatalogError;
use facstore_store::{Object, Pin, StoreError};
use futures::{StreamExt, TryStreamExt, stream};
use s3s::S3ErrorCode::InvalidRequest;
use s3s::S3Response;
use s3s::dto::{GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob};

use crate::attributes::{ReadCondition, to_send};
use crate::error::{custom, error, storage};
use crate::keys::full_key;
use crate::{Gateway, Result, checksum, etag, modified};

/// A reply but for its body.
struct Head {
    opened: (Object, Pin),
    range: Range<u64>,
    output: GetObjectOutput,
    headers: HeaderMap,
}

impl Gateway {
    pub(crate) async fn open(&self, bucket: &str, key: &str) -> Result<(Object, Pin)> {
        let opened = self.store.open(&full_key(bucket, key)?).await;
        if let Err(StoreError::Catalog(CatalogError::NotFound(_))) = opened {
            self.check_bucket(bucket).await?;
        }
        opened.map_err(storage)
    }

    pub(crate) async fn get(&self, input: GetObjectInput) -> Result<S3Response<GetObjectOutput>> {
        let overridden = [
            (header::CACHE_CONTROL, input.response_cache_control.is_some()),
            (header::CONTENT_DISPOSITION, input.response_content_disposition.is_some()),
            (header::CONTENT_ENCODING, input.response_content_encoding.is_some()),
            (header::CONTENT_LANGUAGE, input.response_content_language.is_some()),
            (header::CONTENT_TYPE, input.response_content_type.is_some()),
            (header::EXPIRES, input.response_expires.is_some()),
        ];
        let Head { opened, range, output, mut headers } = self.describe(input).await?;
        for (name, _) in overridden.iter().filter(|(_, is_overridden)| *is_overridden) {
            headers.remove(name);
        }
        let mut pieces = self.store.stream(opened, range).map_err(storage)?.boxed();
        // Until the head has been sent, a failure can still be told by its code.
        let first = pieces.try_next().await.map_err(storage)?;
        let pieces = pieces.inspect_err(|cause| tracing::warn!("a get was cut short: {cause}"));
        let body = crate::shareable(stream::iter(first.map(Ok)).chain(pieces));
        let output = GetObjectOutput { body: Some(StreamingBlob::wrap(body)), ..output };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(crate) async fn head(
        &self,
        input: HeadObjectInput,
    ) -> Result<S3Response<HeadObjectOutput>> {
        let get = GetObjectInput {
            bucket: input.bucket,
            key: input.key,
            checksum_mode: input.checksum_mode,
            if_match: input.if_match,
            if_none_match: input.if_none_match,
            if_modified_since: input.if_modified_since,
            if_unmodified_since: input.if_unmodified_since,
            part_number: input.part_number,
            range: input.range,
            ..Default::default()
        };
        let Head { output, headers, .. } = self.describe(get).await?;
        let output = HeadObjectOutput {
            accept_ranges: output.accept_ranges,
            content_length: output.content_length,
            content_range: output.content_range,
            e_tag: output.e_tag,
            last_modified: output.last_modified,
            parts_count: output.parts_count,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    async fn describe(&self, input: GetObjectInput) -> Result<Head> {
        let opened = self.open(&input.bucket, &input.key).await?;
        let Object { record, manifest } = &opened.0;
        let condition = ReadCondition {
            matches: input.if_match,
            matches_not: input.if_none_match,
            modified_since: input.if_modified_since,
            unmodified_since: input.if_unmodified_since,
        };
        condition.check(record)?;
        let (size, parts) = (record.size(), &manifest.attributes.part_sizes);
        let part = match (input.range, input.part_number) {
            (Some(_), Some(_)) => {
                return Err(error(InvalidRequest, "ask for a range or a part, not both"));
            }
            (Some(range), None) => Some(range.check(size)?),
            (None, Some(1)) if parts.is_empty() => Some(0..size),
            (None, Some(number)) => Some(part_range(parts, number)?),
            (None, None) => None,
        };
        // A client would hold the whole object's checksum against the range that it got.
        let with_checksum = input.checksum_mode.is_some() && part.is_none();
        let kept = manifest.attributes.headers.iter();
        let mut headers =
            to_send(kept.filter(|(name, _)| with_checksum || !name.starts_with(checksum::PREFIX)));
        headers
            .entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("binary/octet-stream"));
        let range = part.clone().unwrap_or(0..size);
        let content_range =
            |part: Range<u64>| format!("bytes {}-{}/{size}", part.start, part.end - 1);
        let output = GetObjectOutput {
            accept_ranges: Some("bytes".into()),
            content_length: Some((range.end - range.start) as i64),
            content_range: part.filter(|part| !part.is_empty()).map(content_range),
            e_tag: etag(record),
            last_modified: Some(modified(record)),
            parts_count: input.part_number.map(|_| parts.len() as i32).filter(|count| *count > 0),
            ..Default::default()
        };
        Ok(Head { opened, range, output, headers })
    }
}

fn part_range(sizes: &[u64], number: i32) -> Result<Range<u64>> {
    let through = usize::try_from(number).ok().and_then(|number| sizes.get(..number));
    let found = through.and_then(<[u64]>::split_last);
    let (size, before) = found.ok_or_else(|| {
        custom(
            "InvalidPartNumber",
            StatusCode::RANGE_NOT_SATISFIABLE,
            "the object has no such part",
        )
    })?;
    let start = before.iter().sum();
    Ok(start..start + size)
}
