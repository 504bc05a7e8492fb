//! Finishing a multipart upload.
//!
//! The parts are copied into one object, since its chunks can only be placed once the footer is
//! there. So the object shares no block with them, and removing parts can never harm it.

use std::collections::HashMap;

use facstore_catalog::Condition;
use facstore_codec::Attributes;
use facstore_store::{Object, PutOptions};
use futures::TryStreamExt;
use s3s::S3ErrorCode::*;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart, ETag};
use s3s::{S3Error, S3Request};

use crate::attributes::write_condition;
use crate::body::Intake;
use crate::checksum::{self, Algorithm, fields};
use crate::error::{error, storage};
use crate::keys::full_key;
use crate::multipart::{Upload, no_such_upload};
use crate::{Gateway, Result, etag};

const MIN_PART_BYTES: u64 = 5 << 20;

impl Gateway {
    pub(crate) async fn complete(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Result<CompleteMultipartUploadOutput> {
        let (mut input, headers) = (request.input, &request.headers);
        let upload = Upload::new(&input.bucket, &input.upload_id)?;
        let parts = input.multipart_upload.take().and_then(|list| list.parts).unwrap_or_default();
        let tag = etag_of(&parts);
        let object =
            match self.assemble(&upload, &mut input, parts, write_condition(headers)?).await {
                Ok(object) => object,
                Err(error) if self.is_open(&upload).await? => return Err(error),
                // It has ended. If that was by this same request, made twice, the answer is the same.
                Err(_) => match self.open(&input.bucket, &input.key).await {
                    Ok((done, _))
                        if done.manifest.attributes.upload == upload.id
                            && done.record.etag() == tag =>
                    {
                        done
                    }
                    Err(error) if *error.code() != NoSuchKey => return Err(error),
                    _ => return Err(no_such_upload()),
                },
            };
        if let Err(error) = self.remove_under(&upload.parts()).await {
            tracing::debug!("parts are left for the sweep: {error}");
        }
        let stored = &object.manifest.attributes.headers;
        let mut output = CompleteMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            e_tag: etag(&object.record),
            checksum_type: stored.get(checksum::TYPE).map(|kind| kind.clone().into()),
            ..Default::default()
        };
        checksum::report(stored, fields!(output));
        Ok(output)
    }

    async fn assemble(
        &self,
        upload: &Upload,
        input: &mut CompleteMultipartUploadInput,
        parts: Vec<CompletedPart>,
        condition: Condition,
    ) -> Result<Object> {
        let mut headers = self.open_upload(upload, &input.key).await?.headers;
        let (etag, part_sizes) = (etag_of(&parts), self.check_list(upload, &parts).await?);
        if input.mpu_object_size.is_some_and(|size| size as u64 != part_sizes.iter().sum::<u64>()) {
            return Err(error(InvalidRequest, "the parts do not add up to the stated size"));
        }
        let stated = checksum::stated(fields!(input));
        let declared = Algorithm::stored(&headers).map(|(algorithm, _)| algorithm);
        let is_composite =
            headers.get(checksum::TYPE).is_some_and(|kind| kind == checksum::COMPOSITE);
        let algorithm = declared.or(stated.as_ref().map(|(algorithm, _)| *algorithm));

        let mut intake =
            Intake::new(&self.store, false, algorithm.filter(|_| !is_composite)).await?;
        let mut of_parts = Vec::new();
        for mut part in parts {
            let opened = self.store.open(&upload.part(number(&part))).await.map_err(storage)?;
            let Object { record, manifest } = &opened.0;
            let has = Algorithm::stored(&manifest.attributes.headers)
                .map(|(kind, sum)| (kind, sum.clone()));
            let listed = checksum::stated(fields!(part));
            if record.etag() != tag(&part) || listed.is_some_and(|listed| Some(listed) != has) {
                return Err(wrong_part(&part));
            }
            of_parts.extend(has.map(|(_, sum)| sum));
            let whole = 0..record.size();
            intake
                .take(self.store.stream(opened, whole).map_err(storage)?.map_err(storage))
                .await?;
        }
        let received = intake.finish();

        let found =
            received.checksum.or_else(|| algorithm.map(|kind| (kind, kind.composite(&of_parts))));
        let bare =
            |(kind, sum): &(Algorithm, String)| (*kind, sum.split('-').next().map(String::from));
        if stated.is_some_and(|stated| Some(bare(&stated)) != found.as_ref().map(bare)) {
            return Err(error(BadDigest, "the parts do not match the stated checksum"));
        }
        if let Some((algorithm, sum)) = found {
            headers.insert(algorithm.header(), sum);
            headers.entry(checksum::TYPE.into()).or_insert(checksum::FULL_OBJECT.into());
        }
        let options = PutOptions {
            condition: Condition { consumes: Some(upload.marker()), ..condition },
            attributes: Attributes {
                etag,
                headers,
                upload: upload.id.clone(),
                part_sizes,
                ..Default::default()
            },
            ..PutOptions::default()
        };
        let key = full_key(&input.bucket, &input.key)?;
        Ok(self.store.put(&key, received.spool, &options).await.map_err(storage)?.object)
    }

    /// Refuses a wrong list before anything is copied. Returns the parts' sizes.
    async fn check_list(&self, upload: &Upload, parts: &[CompletedPart]) -> Result<Vec<u64>> {
        if parts.is_empty() {
            return Err(error(MalformedXML, "an upload has at least one part"));
        }
        if !parts.is_sorted_by(|a, b| number(a) < number(b)) {
            return Err(error(InvalidPartOrder, "list the parts once each, in ascending order"));
        }
        let stored =
            self.store.catalog().objects(&upload.parts(), "", usize::MAX).await.map_err(storage)?;
        let stored: HashMap<_, _> = stored.iter().map(|record| (&record.key, record)).collect();
        let size = |part: &CompletedPart| {
            let record = stored.get(&upload.part(number(part))).filter(|r| r.etag() == tag(part));
            record.map(|record| record.size()).ok_or_else(|| wrong_part(part))
        };
        let sizes = parts.iter().map(size).collect::<Result<Vec<_>>>()?;
        if sizes[..sizes.len() - 1].iter().any(|size| *size < MIN_PART_BYTES) {
            return Err(error(EntityTooSmall, "every part but the last has at least 5 MiB"));
        }
        Ok(sizes)
    }
}

fn number(part: &CompletedPart) -> i32 {
    part.part_number.unwrap_or(0)
}

fn tag(part: &CompletedPart) -> &str {
    part.e_tag.as_ref().map_or("", ETag::value)
}

fn wrong_part(part: &CompletedPart) -> S3Error {
    error(InvalidPart, format!("part {} is missing, or has another ETag or checksum", number(part)))
}

/// The MD5 of the parts' MD5s, and their count.
fn etag_of(parts: &[CompletedPart]) -> String {
    let mut md5 = Md5::new();
    parts.iter().for_each(|part| md5.update(&hex::decode(tag(part)).unwrap_or_default()));
    format!("{}-{}", hex::encode(md5.finalize()), parts.len())
}
