//! Connections, TLS, and the bounds that `s3s` leaves to its user.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ::http::{HeaderValue, Method, Request, StatusCode, header};
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpResponse};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::Gateway;
use crate::body::Backlog;
use crate::buckets::SchemaNames;
use crate::error::{internal, unsupported};
use crate::patience::{kept_alive, may_take_long};

/// For a handshake or a request's head. It also ends idle connections, as S3 does.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Accepting fails while the process is out of file handles.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub type TlsError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, TlsError> {
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?;
        #[expect(
            deprecated,
            reason = "the Flight SQL listener uses ring too, and it needs no cmake"
        )]
        let provider = crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes())?)?;
        Ok(Self(Arc::new(config).into()))
    }
}

impl Gateway {
    /// Serves until `stop` completes and the requests in progress have ended. Connections past
    /// the bound wait to be accepted.
    pub async fn serve(
        self,
        listener: TcpListener,
        tls: Option<Tls>,
        max_connections: usize,
        stop: impl Future<Output = ()>,
    ) {
        let mut builder = S3ServiceBuilder::new(self.clone());
        builder.set_auth(self.clone());
        builder.set_access(self.clone());
        builder.set_host(self.clone());
        builder.set_validation(SchemaNames);
        let (service, shutdown) = (builder.build(), GracefulShutdown::new());
        let places = Arc::new(Semaphore::new(max_connections));
        let accepting = async {
            loop {
                let place = places.clone().acquire_owned().await;
                let Ok((socket, _)) = listener.accept().await else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let (service, watcher, tls) = (service.clone(), shutdown.watcher(), tls.clone());
                tokio::spawn(async move {
                    let _place = place;
                    socket.set_nodelay(true).ok()?;
                    let Some(Tls(tls)) = tls else {
                        return converse(socket, service, watcher).await;
                    };
                    let secured = tokio::time::timeout(HEAD_TIMEOUT, tls.accept(socket)).await;
                    converse(secured.ok()?.ok()?, service, watcher).await
                });
            }
        };
        tokio::select! {
            () = stop => {}
            () = accepting => {}
            () = self.keep_sweeping() => {}
        }
        shutdown.shutdown().await;
    }
}

/// `None` if the connection broke, which only its client needs to know.
async fn converse(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    service: S3Service,
    watcher: Watcher,
) -> Option<()> {
    let handle = move |request| respond(service.clone(), request).map(Ok::<_, Infallible>);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .serve_connection(TokioIo::new(socket), hyper::service::service_fn(handle));
    watcher.watch(connection).await.ok()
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
