//! Replies that begin before their work has ended, as S3's do for copies and completions.
//!
//! Some clients give up after three seconds of silence. So a slow one of those is answered with
//! 200 and spaces, and its outcome follows in the body, even if that is an error.

use std::time::Duration;

use ::http::{HeaderValue, Method, Request, header};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use s3s::{Body, HttpResponse, StdError};
use tokio::time::timeout;

use crate::access::parameter;

const QUIET_FOR: Duration = Duration::from_millis(1500);
const SPACE_EVERY: Duration = Duration::from_millis(250);
const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
/// Rust's `object_store` looks for this word alone, and would take any other error for a copy made.
const FAILURE_MARK: &str = "<!-- InternalError -->";

pub(crate) fn may_take_long<B>(request: &Request<B>) -> bool {
    match *request.method() {
        Method::PUT => request.headers().contains_key("x-amz-copy-source"),
        Method::POST => parameter(request.uri(), "uploadId").is_some(),
        _ => false,
    }
}

pub(crate) async fn kept_alive(mut work: BoxFuture<'static, HttpResponse>) -> HttpResponse {
    if let Ok(response) = timeout(QUIET_FOR, &mut work).await {
        return response;
    }
    let rest = stream::try_unfold(Some(work), |work| async move {
        let Some(mut work) = work else { return Ok::<_, StdError>(None) };
        let Ok(response) = timeout(SPACE_EVERY, &mut work).await else {
            return Ok(Some((Bytes::from(" "), Some(work))));
        };
        let mark = if response.status().is_success() { "" } else { FAILURE_MARK };
        let whole = BodyExt::collect(response.into_body()).await?.to_bytes();
        let outcome = whole.strip_prefix(DECLARATION.as_bytes()).unwrap_or(&whole);
        Ok(Some(([outcome, mark.as_bytes()].concat().into(), None)))
    });
    let pieces = stream::iter([Ok(DECLARATION.into())]).chain(rest);
    let frames = StreamBody::new(pieces.map(|piece| piece.map(Frame::data)));
    let mut response = HttpResponse::new(Body::http_body_unsync(frames));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}
