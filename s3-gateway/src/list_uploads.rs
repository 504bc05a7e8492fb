//! Listing open multipart uploads, and their parts.

use std::collections::BTreeMap;

use facstore_store::Object;
use s3s::S3ErrorCode::InvalidRequest;
use s3s::dto::{
    ListMultipartUploadsInput, ListMultipartUploadsOutput, ListPartsInput, ListPartsOutput,
    MultipartUpload, Part,
};

use crate::checksum::{self, Algorithm, fields};
use crate::error::{error, storage};
use crate::list::{PAGE_ENTRIES, Spelling, folder_of, page_size};
use crate::multipart::{MARKERS, MAX_PARTS, Upload};
use crate::{Gateway, Result, etag, modified};

impl Gateway {
    pub(crate) async fn parts(&self, input: ListPartsInput) -> Result<ListPartsOutput> {
        let upload = Upload::new(&input.bucket, &input.upload_id)?;
        let headers = self.open_upload(&upload, &input.key).await?.headers;
        let (most, after) = (page_size(input.max_parts)?, input.part_number_marker.unwrap_or(0));
        let (prefix, last_seen) = (upload.parts(), upload.part(after.clamp(0, MAX_PARTS)));
        let (mut objects, _) = self.objects_under(&prefix, &last_seen, most + 1).await?;
        let is_truncated = objects.len() > most;
        objects.truncate(most);
        let describe = |Object { record, manifest }: &Object| {
            let mut part = Part {
                part_number: record.key[prefix.len()..].parse().ok(),
                e_tag: etag(record),
                last_modified: Some(modified(record)),
                size: Some(record.size() as i64),
                ..Part::default()
            };
            checksum::report(&manifest.attributes.headers, fields!(part));
            part
        };
        let parts: Vec<_> = objects.iter().map(describe).collect();
        Ok(ListPartsOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(upload.id),
            checksum_algorithm: Algorithm::stored(&headers)
                .map(|(algorithm, _)| algorithm.name().into()),
            is_truncated: Some(is_truncated),
            max_parts: Some(most as i32),
            part_number_marker: Some(after),
            next_part_number_marker: parts.last().and_then(|last| last.part_number),
            parts: Some(parts),
            ..Default::default()
        })
    }

    /// With their manifests, and the key to go on from if there may be more.
    async fn objects_under(
        &self,
        prefix: &str,
        after: &str,
        most: usize,
    ) -> Result<(Vec<Object>, Option<String>)> {
        let (records, _pin) = self.store.open_some(prefix, after, most).await.map_err(storage)?;
        let next = records.last().filter(|_| records.len() == most).map(|last| last.key.clone());
        Ok((self.store.load(&records).await.map_err(storage)?, next))
    }

    /// Markers are in the order of their ids, so each page looks at them all.
    pub(crate) async fn uploads(
        &self,
        input: ListMultipartUploadsInput,
    ) -> Result<ListMultipartUploadsOutput> {
        let (spelling, most) =
            (Spelling::new(input.encoding_type.as_ref())?, page_size(input.max_uploads)?);
        if most == 0 {
            return Err(error(InvalidRequest, "ask for at least one upload"));
        }
        self.check_bucket(&input.bucket).await?;
        let [prefix, delimiter, key_marker] = [&input.prefix, &input.delimiter, &input.key_marker]
            .map(|given| given.as_deref().unwrap_or(""));
        let id_marker = input.upload_id_marker.as_deref().filter(|id| !id.is_empty());
        let markers = format!("{MARKERS}{}/", input.bucket);
        // By key and id. A folder has no id and no time.
        let mut entries = BTreeMap::new();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let found;
            (found, next) = self.objects_under(&markers, &after, PAGE_ENTRIES).await?;
            for Object { record, manifest } in found {
                let (key, id) = (manifest.attributes.target.as_str(), &record.key[markers.len()..]);
                let (name, id, began) = match folder_of(key, (prefix, delimiter)) {
                    Some(folder) => (folder, "", None),
                    None => (key, id, Some(modified(&record))),
                };
                let is_later = name > key_marker
                    || (name == key_marker && id_marker.is_some_and(|seen| id > seen));
                if key.starts_with(prefix) && is_later {
                    entries.insert((name.to_owned(), id.to_owned()), began);
                }
                if entries.len() > most + 1 {
                    entries.pop_last();
                }
            }
        }
        let is_truncated = entries.len() > most && entries.pop_last().is_some();
        let last = entries.keys().last().filter(|_| is_truncated).cloned();
        let (folders, uploads): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(_, began)| began.is_none());
        let upload = |((key, id), initiated): ((String, String), _)| MultipartUpload {
            key: Some(spelling.of(&key)),
            upload_id: Some(id),
            initiated,
            ..Default::default()
        };
        Ok(ListMultipartUploadsOutput {
            common_prefixes: Some(
                folders.iter().map(|((folder, _), _)| spelling.folder(folder)).collect(),
            ),
            uploads: Some(uploads.into_iter().map(upload).collect()),
            is_truncated: Some(is_truncated),
            max_uploads: Some(most as i32),
            next_key_marker: last.as_ref().map(|(key, _)| spelling.of(key)),
            next_upload_id_marker: last.map(|(_, id)| id),
            key_marker: Some(spelling.of(key_marker)),
            prefix: Some(spelling.of(prefix)),
            delimiter: input.delimiter.as_ref().map(|delimiter| spelling.of(delimiter)),
            bucket: Some(input.bucket),
            upload_id_marker: input.upload_id_marker,
            encoding_type: input.encoding_type,
            request_charged: None,
        })
    }
}
