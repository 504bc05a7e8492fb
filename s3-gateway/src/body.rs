//! Taking an object's bytes in, and checking them against all that the client said of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ::http::{HeaderMap, Request, StatusCode};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::{Bytes, BytesMut};
use facstore_store::{Spool, Store};
use futures::{Stream, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use s3s::S3ErrorCode::*;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Request, StdError};

use crate::Result;
use crate::attributes::{Headers, text};
use crate::checksum::{self, Algorithm, Hasher};
use crate::error::{custom, error, internal, storage};

const PIECE_BYTES: usize = 1 << 20;
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_BACKLOG_BYTES: usize = 256 << 20;
/// S3's limit for one request. A larger object comes in parts.
pub(crate) const MAX_REQUEST_BYTES: u64 = 5 << 30;

/// The bytes that `s3s` has read and not passed on. It holds each `aws-chunked` chunk whole.
#[derive(Clone, Default)]
pub(crate) struct Backlog(Arc<AtomicUsize>);

impl Backlog {
    /// The request with a body that fails if it is silent for too long, or piles up.
    pub(crate) fn bounding(mut request: Request<Incoming>) -> Request<Body> {
        let backlog = Self::default();
        request.extensions_mut().insert(backlog.clone());
        request.map(|body| {
            if hyper::body::Body::is_end_stream(&body) {
                return Body::empty();
            }
            let frames = stream::try_unfold((body, backlog), |(mut body, backlog)| async {
                let next = tokio::time::timeout(SILENCE_TIMEOUT, body.frame()).await?;
                let Some(frame) = next.transpose()? else { return Ok::<_, StdError>(None) };
                let len = frame.data_ref().map_or(0, Bytes::len);
                if backlog.0.fetch_add(len, Ordering::Relaxed) > MAX_BACKLOG_BYTES {
                    return Err(format!("a chunk may have {MAX_BACKLOG_BYTES} bytes").into());
                }
                Ok(Some((frame, (body, backlog))))
            });
            Body::http_body_unsync(StreamBody::new(frames))
        })
    }
}

/// An object on its way to the spool, with the hashes that are wanted of it.
pub(crate) struct Intake {
    spool: Spool,
    hashes: Hashes,
}

#[derive(Default)]
struct Hashes {
    md5: Option<Md5>,
    checksum: Option<(Algorithm, Hasher)>,
}

pub(crate) struct Received {
    pub(crate) spool: Spool,
    /// Empty unless it was asked for.
    pub(crate) md5: Vec<u8>,
    pub(crate) checksum: Option<(Algorithm, String)>,
}

impl Intake {
    pub(crate) async fn new(
        store: &Store,
        with_md5: bool,
        checksum: Option<Algorithm>,
    ) -> Result<Self> {
        let checksum = checksum.map(|algorithm| (algorithm, algorithm.hasher()));
        let hashes = Hashes { md5: with_md5.then(Md5::new), checksum };
        Ok(Self { spool: store.spool().await.map_err(storage)?, hashes })
    }

    pub(crate) async fn take(&mut self, bytes: impl Stream<Item = Result<Bytes>>) -> Result<()> {
        let (mut bytes, mut piece) = (std::pin::pin!(bytes), BytesMut::new());
        while let Some(more) = bytes.try_next().await? {
            piece.extend_from_slice(&more);
            if piece.len() >= PIECE_BYTES {
                self.write(piece.split().freeze()).await?;
            }
        }
        self.write(piece.freeze()).await
    }

    async fn write(&mut self, piece: Bytes) -> Result<()> {
        let (mut hashes, hashed) = (std::mem::take(&mut self.hashes), piece.clone());
        let hashing = tokio::task::spawn_blocking(move || {
            hashes.md5.iter_mut().for_each(|md5| md5.update(&hashed));
            hashes.checksum.iter_mut().for_each(|(_, hasher)| hasher.update(&hashed));
            hashes
        });
        self.spool.write(piece).await.map_err(storage)?;
        self.hashes = hashing.await.map_err(internal)?;
        Ok(())
    }

    pub(crate) fn finish(self) -> Received {
        let Self { spool, hashes: Hashes { md5, checksum } } = self;
        Received {
            spool,
            md5: md5.map(|md5| md5.finalize().to_vec()).unwrap_or_default(),
            checksum: checksum.map(|(algorithm, hasher)| (algorithm, hasher.finish())),
        }
    }
}

impl Received {
    pub(crate) fn checksum_header(&self) -> Headers {
        self.checksum.iter().map(|(algorithm, value)| (algorithm.header(), value.clone())).collect()
    }
}

/// A request's body, whole and verified. `required` is the checksum to take if it names none.
pub(crate) async fn receive<T>(
    store: &Store,
    request: &S3Request<T>,
    body: Option<StreamingBlob>,
    required: Option<Algorithm>,
) -> Result<Received> {
    let headers = &request.headers;
    let length =
        text(headers, "x-amz-decoded-content-length")?.or(text(headers, "content-length")?);
    let length: Option<u64> = length.and_then(|length| length.parse().ok());
    let length =
        length.ok_or_else(|| error(MissingContentLength, "the body's length is not given"))?;
    if length > MAX_REQUEST_BYTES {
        return Err(error(EntityTooLarge, "a request may have 5 GiB; upload in parts"));
    }
    let md5 =
        text(headers, "content-md5")?.map(|md5| BASE64_STANDARD.decode(md5).unwrap_or_default());
    if md5.as_ref().is_some_and(|md5| md5.len() != 16) {
        return Err(error(InvalidDigest, "Content-MD5 is not 16 bytes in Base64"));
    }
    let announced = announced(headers)?;
    if let Some(required) = required.filter(|required| announced.is_some_and(|it| it != *required))
    {
        return Err(error(InvalidRequest, format!("the upload's checksum is {}", required.name())));
    }

    let mut intake = Intake::new(store, true, announced.or(required)).await?;
    let backlog = request.extensions.get::<Backlog>().cloned().unwrap_or_default();
    let mut left = length;
    let counted = |bytes: Bytes| {
        backlog.0.store(0, Ordering::Relaxed);
        let within = left.checked_sub(bytes.len() as u64).inspect(|less| left = *less);
        std::future::ready(within.map(|_| bytes).ok_or_else(|| wrong_length(length)))
    };
    let body = body.unwrap_or_else(|| Body::empty().into());
    intake.take(body.map_err(cut_short).and_then(counted)).await?;
    let received = intake.finish();

    // `s3s` takes a body that stops between two chunks for a whole one.
    if received.spool.size() != length {
        return Err(wrong_length(length));
    }
    if md5.is_some_and(|md5| md5 != received.md5) {
        return Err(error(BadDigest, "the data does not match its Content-MD5"));
    }
    if let Some((algorithm, found)) = received.checksum.as_ref().filter(|_| announced.is_some()) {
        let trailers = request.trailing_headers.as_ref().and_then(|trailers| trailers.take());
        let mut sent = [Some(headers), trailers.as_ref()].into_iter().flatten();
        if sent.find_map(|sent| sent.get(algorithm.header())).is_none_or(|stated| stated != found) {
            return Err(error(
                BadDigest,
                format!("the data does not match its {}", algorithm.name()),
            ));
        }
    }
    Ok(received)
}

/// The checksum that is in a header, or will be in a trailer.
fn announced(headers: &HeaderMap) -> Result<Option<Algorithm>> {
    let trailers = text(headers, "x-amz-trailer")?.unwrap_or_default().to_lowercase();
    let names = headers.keys().map(|name| name.as_str()).chain(trailers.split(',').map(str::trim));
    let names = names.filter_map(|name| name.strip_prefix(checksum::PREFIX));
    let mut names = names.filter(|name| !["type", "algorithm", "mode"].contains(name));
    let first = names.next();
    if names.next().is_some() {
        return Err(error(InvalidRequest, "a request may have one checksum"));
    }
    first.map(Algorithm::named).transpose()
}

fn wrong_length(length: u64) -> S3Error {
    error(IncompleteBody, format!("the body does not have the {length} bytes that were announced"))
}

/// The types of these errors are private to `s3s`.
fn cut_short(cause: StdError) -> S3Error {
    match cause.to_string() {
        cause if cause.contains("Sha256Mismatch") => custom(
            "XAmzContentSHA256Mismatch",
            StatusCode::BAD_REQUEST,
            "the data does not match its x-amz-content-sha256",
        ),
        cause if cause.contains("SignatureMismatch") => error(SignatureDoesNotMatch, cause),
        cause => error(IncompleteBody, cause),
    }
}
