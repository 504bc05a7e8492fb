//! The headers that an object keeps, and those that make a request conditional.

use std::collections::BTreeMap;

use ::http::{HeaderMap, HeaderName, HeaderValue, Uri, header};
use facstore_catalog::{Condition, ObjectRecord};
use s3s::S3ErrorCode::{MetadataTooLarge, NotModified, PreconditionFailed};
use s3s::dto::{ETagCondition, Timestamp};

use crate::access::parameters;
use crate::error::{error, invalid, unsupported};
use crate::{Result, modified};

const USER_PREFIX: &str = "x-amz-meta-";
const KEPT: [HeaderName; 6] = [
    header::CACHE_CONTROL,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_TYPE,
    header::EXPIRES,
];
/// As much as S3 takes in a request's headers.
const MAX_KEPT_BYTES: usize = 8 << 10;

pub(crate) type Headers = BTreeMap<String, String>;

pub(crate) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let text = headers.get(name).map(|value| std::str::from_utf8(value.as_bytes())).transpose();
    text.map_err(|_| invalid(format!("the header {name} is not UTF-8")))
}

pub(crate) fn kept(request: &HeaderMap, uri: &Uri) -> Result<Headers> {
    // Some presigners move metadata into the query.
    let in_query = parameters(uri).map(|(name, value)| (name.to_lowercase(), value));
    let mut kept: Headers = in_query.filter(|(name, _)| name.starts_with(USER_PREFIX)).collect();
    for name in request.keys().filter(|n| KEPT.contains(n) || n.as_str().starts_with(USER_PREFIX)) {
        let values =
            request.get_all(name).iter().map(|value| std::str::from_utf8(value.as_bytes()));
        let values: std::result::Result<Vec<_>, _> = values.collect();
        let value =
            values.map_err(|_| invalid(format!("the header {name} is not UTF-8")))?.join(",");
        if name != header::CONTENT_ENCODING {
            kept.insert(name.to_string(), value);
            continue;
        }
        // That one is how the request came, not what the object is.
        let codings: Vec<_> =
            value.split(',').map(str::trim).filter(|c| *c != "aws-chunked").collect();
        kept.extend((!codings.is_empty()).then(|| (name.to_string(), codings.join(", "))));
    }
    if kept.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_KEPT_BYTES {
        return Err(error(MetadataTooLarge, format!("metadata may have {MAX_KEPT_BYTES} bytes")));
    }
    Ok(kept)
}

pub(crate) fn to_send<'a>(
    headers: impl IntoIterator<Item = (&'a String, &'a String)>,
) -> HeaderMap {
    let parse = |(name, value): (&String, &String)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    headers.into_iter().filter_map(parse).collect()
}

/// What a write's `If-Match` and `If-None-Match` demand of the key that it writes.
pub(crate) fn write_condition(headers: &HeaderMap) -> Result<Condition> {
    let replace = match text(headers, "if-none-match")? {
        None => true,
        Some("*") => false,
        Some(_) => return Err(unsupported("If-None-Match on a write, except for *")),
    };
    let etag = text(headers, "if-match")?.map(|etag| etag.trim_matches('"').to_owned());
    if etag.as_deref() == Some("*") {
        return Err(unsupported("If-Match: * on a write"));
    }
    Ok(Condition { replace, etag, consumes: None })
}

/// What a read, or a copy, demands of its source.
pub(crate) struct ReadCondition {
    pub(crate) matches: Option<ETagCondition>,
    pub(crate) matches_not: Option<ETagCondition>,
    pub(crate) modified_since: Option<Timestamp>,
    pub(crate) unmodified_since: Option<Timestamp>,
}

impl ReadCondition {
    /// A test of the ETag overrules the like test of the time.
    pub(crate) fn check(&self, object: &ObjectRecord) -> Result<()> {
        let is_it =
            |wanted: &ETagCondition| wanted.as_etag().is_none_or(|e| e.value() == object.etag());
        let is_as_of = |time: &Timestamp| modified(object) <= *time;
        let is_expected =
            self.matches.as_ref().map(is_it).or(self.unmodified_since.as_ref().map(is_as_of));
        let is_known =
            self.matches_not.as_ref().map(is_it).or(self.modified_since.as_ref().map(is_as_of));
        match (is_expected, is_known) {
            (Some(false), _) => {
                Err(error(PreconditionFailed, "the object is not the version that was expected"))
            }
            (_, Some(true)) => Err(error(NotModified, "the object has not changed")),
            _ => Ok(()),
        }
    }
}
