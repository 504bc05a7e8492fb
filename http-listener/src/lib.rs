//! HTTP/1.1 connections, with TLS and bounds. It knows nothing of what is served over them.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

/// For a handshake or a request's head. It also ends idle connections, as S3 does.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Accepting fails while the process is out of file handles.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, Error> {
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

pub struct Listener {
    pub socket: TcpListener,
    pub tls: Option<Tls>,
    /// Further ones wait to be accepted.
    pub max_connections: usize,
}

impl Listener {
    pub fn url(&self) -> std::io::Result<String> {
        let address: SocketAddr = self.socket.local_addr()?;
        Ok(format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" }))
    }

    /// Serves until `stop` completes and the requests in progress have ended.
    pub async fn serve<F, B>(
        self,
        respond: impl Fn(Request<Incoming>, IpAddr) -> F + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Error>> + Send + 'static,
    {
        let (shutdown, places) =
            (GracefulShutdown::new(), Arc::new(Semaphore::new(self.max_connections)));
        let watching = &shutdown;
        let accepting = async move {
            loop {
                let place = places.clone().acquire_owned().await;
                let Ok((socket, from)) = self.socket.accept().await else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let (respond, watcher, tls) =
                    (respond.clone(), watching.watcher(), self.tls.clone());
                let respond = move |request| respond(request, from.ip());
                tokio::spawn(async move {
                    let _place = place;
                    socket.set_nodelay(true).ok()?;
                    let Some(Tls(tls)) = tls else {
                        return converse(socket, respond, watcher).await;
                    };
                    let secured = tokio::time::timeout(HEAD_TIMEOUT, tls.accept(socket)).await;
                    converse(secured.ok()?.ok()?, respond, watcher).await
                });
            }
        };
        tokio::select! {
            () = stop => {}
            () = accepting => {}
        }
        shutdown.shutdown().await;
    }
}

/// `None` if the connection broke, which only its client needs to know.
async fn converse<F, B>(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    respond: impl Fn(Request<Incoming>) -> F + Send + 'static,
    watcher: Watcher,
) -> Option<()>
where
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data: Send, Error: Into<Error>> + Send + 'static,
{
    let handle = move |request| respond(request).map(Ok::<_, Infallible>);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .serve_connection(TokioIo::new(socket), hyper::service::service_fn(handle));
    watcher.watch(connection).await.ok()
}
