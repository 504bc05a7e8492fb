//! Calls to an etcd cluster: logging in, and moving on from a member that fails.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use prost::Message;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::EtcdOptions;
use super::messages::{AUTHENTICATE, AuthenticateRequest, AuthenticateResponse};
use crate::{CatalogError, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(3);
const WRITE_TIMEOUT: Duration = Duration::from_secs(8);
/// Long enough for etcd to elect a leader.
const RETRY_FOR: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_REPLY_BYTES: usize = 512 << 20;

/// Whether a call may be sent again when its outcome is unknown.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    Harmless,
    Never,
}

pub(super) struct Connection {
    members: Vec<(String, Channel)>,
    current: AtomicUsize,
    login: Option<AuthenticateRequest>,
    token: Mutex<Option<AsciiMetadataValue>>,
}

impl Connection {
    pub(super) fn new(options: &EtcdOptions) -> Result<Self> {
        let member = |url: &String| {
            let scheme = if options.tls.is_some() { "https" } else { "http" };
            let url = if url.contains("://") { url.clone() } else { format!("{scheme}://{url}") };
            let bad = |cause: String| {
                CatalogError::Invalid(format!("cannot use {url:?} as an etcd address: {cause}"))
            };
            let mut endpoint =
                Endpoint::from_shared(url.clone()).map_err(|e| bad(e.to_string()))?;
            if url.starts_with("https://") {
                let tls = options.tls.clone().unwrap_or_else(|| {
                    tonic::transport::ClientTlsConfig::new().with_native_roots()
                });
                endpoint = endpoint.tls_config(tls).map_err(|e| bad(root_cause(&e)))?;
            } else if options.tls.is_some() || !url.starts_with("http://") {
                return Err(bad(format!("it must start with {scheme}://")));
            }
            // etcd hangs up on clients that ping more often than every five seconds.
            let endpoint = endpoint
                .http2_keep_alive_interval(Duration::from_secs(10))
                .keep_alive_timeout(READ_TIMEOUT);
            Ok((url, endpoint.connect_timeout(CONNECT_TIMEOUT).connect_lazy()))
        };
        if options.endpoints.is_empty() {
            return Err(CatalogError::Invalid("no etcd address was given".into()));
        }
        Ok(Self {
            members: options.endpoints.iter().map(member).collect::<Result<_>>()?,
            current: AtomicUsize::new(0),
            login: options
                .login
                .clone()
                .map(|(name, password)| AuthenticateRequest { name, password }),
            token: Mutex::default(),
        })
    }

    pub(super) async fn call<Q, R>(
        &self,
        path: &'static str,
        request: Q,
        repeat: Repeat,
    ) -> Result<R>
    where
        Q: Message + Clone + 'static,
        R: Message + Default + 'static,
    {
        let started = Instant::now();
        let limit = if repeat == Repeat::Never { WRITE_TIMEOUT } else { READ_TIMEOUT };
        for attempt in 1.. {
            let at = self.current.load(Ordering::Relaxed);
            let (url, channel) = &self.members[at];
            let exchange =
                async { send(channel, path, request.clone(), self.token(channel).await?).await };
            let status = match timeout(limit, exchange).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(status)) => status,
                Err(_) => Status::deadline_exceeded(format!("no answer in {limit:?}")),
            };
            let cause = if std::error::Error::source(&status).is_some() {
                root_cause(&status)
            } else {
                status.message().into()
            };
            let stale_token =
                status.code() == Code::Unauthenticated || cause.contains("revision of auth store");
            let never_sent = cause.contains("no leader") || is_connect_error(&status);
            let refused = matches!(
                status.code(),
                Code::InvalidArgument
                    | Code::PermissionDenied
                    | Code::NotFound
                    | Code::ResourceExhausted
            );
            if stale_token {
                *self.token.lock().await = None;
            } else if refused {
                return Err(CatalogError::Unavailable(format!("etcd at {url} refuses: {cause}")));
            } else {
                let _ = self.current.compare_exchange(
                    at,
                    (at + 1) % self.members.len(),
                    Ordering::Relaxed,
                    Ordering::Relaxed,
                );
                if repeat == Repeat::Never && !never_sent {
                    let doubt = "the write may or may not have happened";
                    return Err(CatalogError::Unavailable(format!(
                        "etcd at {url}: {cause}; {doubt}"
                    )));
                }
            }
            if attempt >= self.members.len() && started.elapsed() > RETRY_FOR {
                return Err(CatalogError::Unavailable(format!("etcd at {url}: {cause}")));
            }
            sleep(RETRY_PAUSE).await;
        }
        unreachable!("the attempts are bounded by time")
    }

    async fn token(
        &self,
        channel: &Channel,
    ) -> std::result::Result<Option<AsciiMetadataValue>, Status> {
        let Some(login) = &self.login else { return Ok(None) };
        let mut token = self.token.lock().await;
        if token.is_none() {
            let reply: AuthenticateResponse =
                send(channel, AUTHENTICATE, login.clone(), None).await?;
            *token =
                Some(reply.token.parse().map_err(|_| Status::internal("the token is not text"))?);
        }
        Ok(token.clone())
    }
}

/// One request and its first reply, which also serves for a stream of keep-alives.
async fn send<Q, R>(
    channel: &Channel,
    path: &'static str,
    message: Q,
    token: Option<AsciiMetadataValue>,
) -> std::result::Result<R, Status>
where
    Q: Message + 'static,
    R: Message + Default + 'static,
{
    let mut request = Request::new(message);
    // A member cut off from its cluster then refuses at once instead of waiting.
    request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
    token.into_iter().for_each(|token| drop(request.metadata_mut().insert("token", token)));
    let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(MAX_REPLY_BYTES);
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    Ok(grpc
        .unary(request, PathAndQuery::from_static(path), ProstCodec::default())
        .await?
        .into_inner())
}

fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

fn is_connect_error(status: &Status) -> bool {
    causes(status).any(|cause| cause.is::<tonic::ConnectError>())
}

/// What lies under a transport's own "transport error".
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}
