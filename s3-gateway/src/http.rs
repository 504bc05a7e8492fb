//! The bounds that `s3s` leaves to its user.

use ::http::{HeaderValue, Method, Request, StatusCode, header};
use facstore_http_listener::Listener;
use futures::FutureExt;
use hyper::body::Incoming;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpResponse};

use crate::Gateway;
use crate::body::Backlog;
use crate::buckets::SchemaNames;
use crate::error::{internal, unsupported};
use crate::patience::{kept_alive, may_take_long};

impl Gateway {
    /// Serves until `stop` completes and the requests in progress have ended.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
        let mut builder = S3ServiceBuilder::new(self.clone());
        builder.set_auth(self.clone());
        builder.set_access(self.clone());
        builder.set_host(self.clone());
        builder.set_validation(SchemaNames);
        let service = builder.build();
        tokio::select! {
            () = listener.serve(move |request, _| respond(service.clone(), request), stop) => {}
            () = self.keep_sweeping() => {}
        }
    }
}

async fn respond(service: S3Service, request: Request<Incoming>) -> HttpResponse {
    let waits = request.headers().contains_key(header::EXPECT);
    let is_empty = hyper::body::Body::is_end_stream(request.body());
    let mut response = match may_take_long(&request) {
        true => kept_alive(answer(service, request).boxed()).await,
        false => answer(service, request).await,
    };
    let is_refused = !response.status().is_success();
    let mut set =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    // Such a client may never have been told to go on. Then it and we disagree on what comes next.
    if waits && (is_empty || is_refused) {
        set(header::CONNECTION, "close");
    }
    // A browser that opens a presigned URL must not run an object as a page of this origin.
    set(header::CONTENT_SECURITY_POLICY, "sandbox");
    set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response
}

async fn answer(service: S3Service, request: Request<Incoming>) -> HttpResponse {
    // `s3s` would take such a file into memory, and before it has checked who sent it.
    let is_form =
        request.method() == Method::POST
            && request.headers().get_all(header::CONTENT_TYPE).iter().any(|kind| {
                kind.as_bytes().to_ascii_lowercase().starts_with(b"multipart/form-data")
            });
    let outcome = if is_form {
        Err(unsupported("uploads from HTML forms; use a presigned PUT"))
    } else {
        let called = service.call(Backlog::bounding(request)).await;
        called.map_err(|error| internal(format!("{error:?}")))
    };
    outcome.or_else(|error| error.to_http_response()).unwrap_or_else(|_| {
        let mut bare = HttpResponse::new(Body::empty());
        *bare.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        bare
    })
}
