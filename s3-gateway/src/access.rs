//! Who may make a request, and whether facstore can do all that it asks.

use ::http::{HeaderMap, Uri, header};
use async_trait::async_trait;
use facstore_physical::Caller;
use s3s::S3ErrorCode::{AccessDenied, InvalidAccessKeyId, InvalidRequest};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{Credentials, S3Auth, SecretKey};

use crate::error::{error, unsupported};
use crate::{Gateway, Result};

/// Ignoring one of these would leave a client believing in something that is not so.
const REFUSED_HEADERS: [&str; 9] = [
    "x-amz-server-side-encryption-customer-",
    "x-amz-server-side-encryption-aws-kms-",
    "x-amz-copy-source-server-side-encryption-",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-write-offset-bytes",
    "x-amz-website-redirect-location",
    "x-amz-if-match-",
    "x-amz-rename-source",
];

impl Gateway {
    fn key(&self, access_key: &str) -> Result<(String, Caller)> {
        (self.keys)(access_key)
            .ok_or_else(|| error(InvalidAccessKeyId, "no user has this access key"))
    }

    pub(crate) fn caller(&self, credentials: Option<&Credentials>) -> Result<Caller> {
        let signed = credentials.ok_or_else(|| error(AccessDenied, "the request is not signed"))?;
        Ok(self.key(&signed.access_key)?.1)
    }

    fn check_supported(&self, headers: &HeaderMap, uri: &Uri) -> Result<()> {
        if parameter(uri, "versionId").is_some_and(|version| version != "null") {
            return Err(unsupported("versions of an object"));
        }
        // Some presigners move headers into the query.
        let in_query = parameters(uri).map(|(name, value)| (name.to_lowercase(), value));
        let in_query: Vec<_> = in_query.collect();
        if in_query.iter().any(|(name, _)| name.starts_with("x-amz-copy-source")) {
            return Err(unsupported("a copy whose source is in the URL"));
        }
        let in_headers =
            headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap_or("?")));
        for (name, value) in in_headers.chain(in_query.iter().map(|(n, v)| (&n[..], &v[..]))) {
            let is_supported = match name {
                "x-amz-server-side-encryption" => value == "AES256" && self.store.is_encrypted(),
                "x-amz-acl" => value == "private" || value == "bucket-owner-full-control",
                "x-amz-bucket-object-lock-enabled" => value == "false",
                "x-amz-tagging" => value.is_empty(),
                name => !REFUSED_HEADERS.iter().any(|refused| name.starts_with(refused)),
            };
            if !is_supported {
                return Err(unsupported(format!("what the header {name} asks for")));
            }
        }
        Ok(())
    }
}

#[async_trait]
impl S3Auth for Gateway {
    async fn get_secret_key(&self, access_key: &str) -> Result<SecretKey> {
        Ok(self.key(access_key)?.0.into())
    }
}

#[async_trait]
impl S3Access for Gateway {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> Result<()> {
        let caller = self.caller(request.credentials())?;
        check_signed(request.headers(), request.uri())?;
        let operation = request.s3_op().name();
        let only_reads =
            ["Get", "Head", "List", "Select"].iter().any(|verb| operation.starts_with(verb));
        if !only_reads && !caller.may_write {
            return Err(error(AccessDenied, format!("user {:?} may only read", caller.name)));
        }
        // A client that meant the host name for a bucket would take the reply for an empty listing.
        let lists_objects = |(name, _): (String, _)| {
            ["list-type", "delimiter", "marker", "max-keys"].contains(&&name[..])
        };
        if operation == "ListBuckets" && parameters(request.uri()).any(lists_objects) {
            return Err(error(
                InvalidRequest,
                "put the bucket in the path, or start the server with --s3-domain",
            ));
        }
        self.check_supported(request.headers(), request.uri())
    }
}

/// An unsigned `x-amz-copy-source` would turn a URL for one upload into a copy of any object.
fn check_signed(headers: &HeaderMap, uri: &Uri) -> Result<()> {
    // boto3 still presigns with version 2, which covers every such header and has an expiry.
    if parameter(uri, "Signature").is_some() {
        return Ok(());
    }
    let authorization = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let in_header =
        || Some(authorization?.rsplit_once("SignedHeaders=")?.1.split(',').next()?.to_owned());
    let signed = match parameter(uri, "X-Amz-Signature") {
        _ if authorization.is_some_and(|value| !value.starts_with("AWS4-")) => None,
        Some(_) => parameter(uri, "X-Amz-SignedHeaders"),
        None => in_header(),
    };
    let signed = signed.ok_or_else(|| error(InvalidRequest, "sign with Signature Version 4"))?;
    let needs_signing = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    let mut names = headers.keys().map(|name| name.as_str()).filter(needs_signing);
    match names.find(|name| !signed.split(';').any(|listed| listed.trim() == *name)) {
        Some(name) => Err(error(AccessDenied, format!("the header {name} is not signed"))),
        None => Ok(()),
    }
}

pub(crate) fn parameters(uri: &Uri) -> impl Iterator<Item = (String, String)> {
    url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned()
}

pub(crate) fn parameter(uri: &Uri, wanted: &str) -> Option<String> {
    parameters(uri).find(|(name, _)| name == wanted).map(|(_, value)| value)
}
