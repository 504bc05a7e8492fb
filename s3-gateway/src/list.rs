//! Both versions of listing.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use facstore_catalog::ObjectRecord;
use facstore_store::Store;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    CommonPrefix, EncodingType, ListObjectsInput, ListObjectsOutput, ListObjectsV2Input,
    ListObjectsV2Output, Object, ObjectStorageClass,
};

use crate::error::{invalid, storage};
use crate::keys::full_key;
use crate::{Gateway, Result, etag, modified};

pub(crate) const PAGE_ENTRIES: usize = 1000;
/// Whatever is read of a folder after its first key is wasted.
const READ_AMONG_FOLDERS: usize = 64;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// With whole keys, the bucket included.
#[derive(Default)]
pub(crate) struct Page {
    objects: Vec<ObjectRecord>,
    pub(crate) folders: Vec<String>,
    /// The last entry, if there are more.
    next: Option<String>,
}

/// `key` up to and including the first delimiter after `prefix`.
pub(crate) fn folder_of<'a>(key: &'a str, (prefix, delimiter): (&str, &str)) -> Option<&'a str> {
    let at = key.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty())?;
    Some(&key[..prefix.len() + at + delimiter.len()])
}

impl Page {
    pub(crate) async fn read(
        store: &Store,
        (prefix, delimiter): (&str, &str),
        after: &str,
        most: usize,
        with_objects: bool,
    ) -> Result<Self> {
        let (mut page, mut last, mut cursor) =
            (Self::default(), after.to_owned(), after.to_owned());
        let mut at_once =
            if delimiter.is_empty() { most.saturating_add(1) } else { READ_AMONG_FOLDERS };
        loop {
            let found = store.catalog().objects(prefix, &cursor, at_once).await.map_err(storage)?;
            let is_end = found.len() < at_once;
            for object in found {
                let folder = folder_of(&object.key, (prefix, delimiter));
                let entry = folder.unwrap_or(&object.key);
                cursor = folder
                    .map(|f| format!("{f}{}", char::MAX))
                    .unwrap_or_default()
                    .max(object.key.clone());
                at_once = if folder.is_some() {
                    READ_AMONG_FOLDERS
                } else {
                    (at_once + 2).min(PAGE_ENTRIES + 1)
                };
                if entry <= last.as_str() {
                    continue;
                }
                if page.objects.len() + page.folders.len() == most {
                    return Ok(Self { next: Some(last).filter(|_| most > 0), ..page });
                }
                last = entry.to_owned();
                match folder {
                    Some(_) => page.folders.push(last.clone()),
                    None => page.objects.extend(with_objects.then_some(object)),
                }
            }
            if is_end {
                return Ok(page);
            }
        }
    }
}

/// How a reply spells keys. XML cannot hold all that a key can, so clients ask for them escaped.
pub(crate) struct Spelling(bool);

impl Spelling {
    pub(crate) fn new(encoding: Option<&EncodingType>) -> Result<Self> {
        match encoding.map(EncodingType::as_str) {
            None => Ok(Self(false)),
            Some(EncodingType::URL) => Ok(Self(true)),
            Some(other) => Err(invalid(format!("there is no encoding type {other:?}"))),
        }
    }

    pub(crate) fn of(&self, key: &str) -> String {
        if self.0 { utf8_percent_encode(key, ESCAPED).to_string() } else { key.into() }
    }

    pub(crate) fn folder(&self, folder: &str) -> CommonPrefix {
        CommonPrefix { prefix: Some(self.of(folder)) }
    }
}

pub(crate) fn page_size(asked: Option<i32>) -> Result<usize> {
    let asked = asked
        .map(usize::try_from)
        .transpose()
        .map_err(|_| invalid("a page's size cannot be negative"))?;
    Ok(asked.unwrap_or(PAGE_ENTRIES).min(PAGE_ENTRIES))
}

impl Gateway {
    pub(crate) async fn list(&self, input: ListObjectsV2Input) -> Result<ListObjectsV2Output> {
        let decode =
            |token: &String| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok();
        let token = input.continuation_token.as_ref().filter(|token| !token.is_empty());
        let after = token
            .map(|token| decode(token).ok_or_else(|| invalid("the continuation token is wrong")));
        let (page, next) = self
            .list_from(ListObjectsInput {
                bucket: input.bucket,
                delimiter: input.delimiter,
                encoding_type: input.encoding_type,
                marker: after.transpose()?.or(input.start_after.clone()),
                max_keys: input.max_keys,
                prefix: input.prefix,
                ..Default::default()
            })
            .await?;
        let spelling = Spelling::new(page.encoding_type.as_ref())?;
        let count =
            page.contents.iter().flatten().count() + page.common_prefixes.iter().flatten().count();
        Ok(ListObjectsV2Output {
            name: page.name,
            prefix: page.prefix,
            max_keys: page.max_keys,
            key_count: Some(count as i32),
            continuation_token: input.continuation_token,
            is_truncated: page.is_truncated,
            next_continuation_token: next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(next)),
            contents: page.contents,
            common_prefixes: page.common_prefixes,
            delimiter: page.delimiter,
            encoding_type: page.encoding_type,
            start_after: input.start_after.map(|key| spelling.of(&key)),
            request_charged: None,
        })
    }

    /// The first version's reply, and the key to go on from.
    pub(crate) async fn list_from(
        &self,
        input: ListObjectsInput,
    ) -> Result<(ListObjectsOutput, Option<String>)> {
        let (spelling, most) =
            (Spelling::new(input.encoding_type.as_ref())?, page_size(input.max_keys)?);
        self.check_bucket(&input.bucket).await?;
        let (prefix, marker) = (input.prefix.unwrap_or_default(), input.marker.unwrap_or_default());
        let (under, after) = (full_key(&input.bucket, &prefix)?, full_key(&input.bucket, &marker)?);
        let delimiter = input.delimiter.filter(|delimiter| !delimiter.is_empty());
        let page = Page::read(
            &self.store,
            (&under, delimiter.as_deref().unwrap_or("")),
            &after,
            most,
            true,
        )
        .await?;
        let start = input.bucket.len() + 1;
        let object = |record: &ObjectRecord| Object {
            key: Some(spelling.of(&record.key[start..])),
            e_tag: etag(record),
            last_modified: Some(modified(record)),
            size: Some(record.size() as i64),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            ..Object::default()
        };
        let next = page.next.map(|next| next[start..].to_owned());
        let output = ListObjectsOutput {
            prefix: Some(spelling.of(&prefix)),
            marker: Some(spelling.of(&marker)),
            max_keys: Some(most as i32),
            is_truncated: Some(next.is_some()),
            contents: Some(page.objects.iter().map(object).collect()),
            common_prefixes: Some(
                page.folders.iter().map(|f| spelling.folder(&f[start..])).collect(),
            ),
            delimiter: delimiter.map(|delimiter| spelling.of(&delimiter)),
            next_marker: next.as_ref().map(|next| spelling.of(next)),
            encoding_type: input.encoding_type,
            name: Some(input.bucket),
            request_charged: None,
        };
        Ok((output, next))
    }
}
