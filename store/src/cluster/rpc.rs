//! Requests between nodes, over gRPC.
//!
//! Each call and each reply carries a keyed hash of the store and the node that is called, which
//! proves the cluster secret without sending it. Only TLS hides the proof and the data.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use facstore_catalog::{NodeRecord, root_cause};
use futures::future::BoxFuture;
use ring::hmac;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::codegen::{Service, http};
use tonic::metadata::{BinaryMetadataValue, MetadataMap};
use tonic::server::UnaryService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Server, ServerTlsConfig};
use tonic_prost::ProstCodec;

use crate::node::Node;
use crate::peer::{CALL_DEADLINE, Transport};
use crate::wire::{Fault, FaultKind, Reply, Request};
use crate::{Result, StoreError};

/// The version is in the name, so that a node of another one is refused and not misread.
const PATH: &str = "/facstore.peer.v1.Node/Call";
/// The calls of datafusion-distributed.
const STAGE_PATHS: &str = "/worker.WorkerService/";
const PROOF: &str = "facstore-proof-bin";
pub(super) const WRONG_SECRET: &str = "the nodes do not share a cluster secret";
/// Above the largest task answer.
const MAX_MESSAGE_BYTES: usize = 384 << 20;
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
const FRAME_BYTES: u32 = 256 << 10;
/// Calls in progress from one peer. More wait at the sender.
const MAX_STREAMS: u32 = 2048;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Replaces a connection that a partition has left hanging.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Secret {
    key: hmac::Key,
    store: String,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Direction {
    Call,
    Reply,
}

impl Secret {
    pub(super) fn new(secret: &str, store: &str) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), store: store.into() }
    }

    fn claim(&self, direction: Direction, node: u32) -> Vec<u8> {
        [self.store.as_bytes(), &[direction as u8], &node.to_le_bytes()].concat()
    }

    pub(super) fn prove(&self, direction: Direction, node: u32, headers: &mut MetadataMap) {
        let proof = hmac::sign(&self.key, &self.claim(direction, node));
        headers.insert_bin(PROOF, BinaryMetadataValue::from_bytes(proof.as_ref()));
    }

    pub(super) fn is_proven(&self, direction: Direction, node: u32, headers: &MetadataMap) -> bool {
        let proof = headers.get_bin(PROOF).and_then(|proof| proof.to_bytes().ok());
        proof.is_some_and(|proof| {
            hmac::verify(&self.key, &self.claim(direction, node), &proof).is_ok()
        })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

pub(super) fn endpoint(
    address: &str,
    tls: Option<&ClientTlsConfig>,
) -> std::result::Result<Endpoint, String> {
    let plain = |scheme| Endpoint::from_shared(format!("{scheme}://{address}"));
    let endpoint = match tls {
        Some(tls) => plain("https").and_then(|endpoint| endpoint.tls_config(tls.clone())),
        None => plain("http"),
    };
    Ok(endpoint
        .map_err(|error| root_cause(&error))?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE)
        .keep_alive_while_idle(true)
        .max_frame_size(FRAME_BYTES))
}

/// Another process's node.
#[derive(Debug)]
pub(crate) struct Remote {
    /// Or why its address cannot be used.
    channel: std::result::Result<Channel, String>,
    secret: Secret,
}

impl Remote {
    pub(crate) fn new(node: &NodeRecord, secret: Secret, tls: Option<&ClientTlsConfig>) -> Self {
        let connect = |endpoint: Endpoint| {
            endpoint
                .initial_stream_window_size(STREAM_WINDOW_BYTES)
                .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
                .connect_lazy()
        };
        Self { channel: endpoint(&node.address, tls).map(connect), secret }
    }

    async fn exchange(&self, message: Request) -> std::result::Result<Reply, Fault> {
        let down = |cause: &dyn fmt::Display| FaultKind::Down.because(cause);
        let channel = self.channel.clone().map_err(|cause| down(&cause))?;
        let node = message.node;
        let mut request = tonic::Request::new(message);
        request.set_timeout(CALL_DEADLINE);
        self.secret.prove(Direction::Call, node, request.metadata_mut());
        let mut grpc =
            tonic::client::Grpc::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
        grpc.ready().await.map_err(|error| down(&root_cause(&error)))?;
        match grpc.unary(request, PathAndQuery::from_static(PATH), ProstCodec::default()).await {
            Ok(response) if self.secret.is_proven(Direction::Reply, node, response.metadata()) => {
                Ok(response.into_inner())
            }
            Ok(_) => Err(down(&WRONG_SECRET)),
            Err(status) if status.code() == tonic::Code::OutOfRange => {
                Err(FaultKind::Failed.because(status.message()))
            }
            Err(status) if std::error::Error::source(&status).is_some() => {
                Err(down(&root_cause(&status)))
            }
            Err(status) => Err(down(&status.message())),
        }
    }
}

#[async_trait]
impl Transport for Remote {
    async fn send(&self, request: Request) -> Reply {
        self.exchange(request).await.unwrap_or_else(Reply::from)
    }
}

/// Answers peers for one node. A call that its sender drops is dropped here too.
#[derive(Clone)]
pub(super) struct PeerService {
    pub(super) node: Arc<Node>,
    pub(super) id: u32,
    pub(super) secret: Secret,
}

impl PeerService {
    pub(super) fn serve(
        self,
        listener: TcpListener,
        tls: Option<ServerTlsConfig>,
    ) -> Result<impl Future<Output = ()> + use<>> {
        let mut server = Server::builder();
        if let Some(tls) = tls {
            let unusable = |error| {
                StoreError::Invalid(format!(
                    "cannot use the peer certificate: {}",
                    root_cause(&error)
                ))
            };
            server = server.tls_config(tls).map_err(unusable)?;
        }
        let serving = server
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_concurrent_streams(MAX_STREAMS)
            // A cancelled query resets all its calls at once, which is no attack.
            .http2_max_pending_accept_reset_streams(Some(4 * MAX_STREAMS as usize))
            .http2_keepalive_interval(Some(3 * KEEP_ALIVE))
            .serve_with_incoming(self, TcpIncoming::from(listener).with_nodelay(Some(true)));
        Ok(async {
            serving
                .await
                .unwrap_or_else(|error| tracing::error!("the peer port has closed: {error}"))
        })
    }
}

impl Service<http::Request<Body>> for PeerService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, std::result::Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<std::result::Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let service = self.clone();
        Box::pin(async move {
            // Before a byte of the body is read.
            if !service.secret.is_proven(
                Direction::Call,
                service.id,
                &MetadataMap::from_headers(request.headers().clone()),
            ) {
                return Ok(Status::unauthenticated(format!(
                    "{WRONG_SECRET}, or another node has this address"
                ))
                .into_http());
            }
            if request.uri().path().starts_with(STAGE_PATHS) {
                let mut response = match service.node.queries.get() {
                    Some(queries) => queries.serve_stage(request).await,
                    None => Status::unavailable("the node runs no queries yet").into_http(),
                };
                let mut headers = MetadataMap::from_headers(std::mem::take(response.headers_mut()));
                service.secret.prove(Direction::Reply, service.id, &mut headers);
                *response.headers_mut() = headers.into_headers();
                return Ok(response);
            }
            if request.uri().path() != PATH {
                return Ok(Status::unimplemented("the nodes run different versions").into_http());
            }
            let mut grpc = tonic::server::Grpc::new(ProstCodec::default())
                .max_decoding_message_size(MAX_MESSAGE_BYTES);
            Ok(grpc.unary(Answering(service), request).await)
        })
    }
}

struct Answering(PeerService);

impl UnaryService<Request> for Answering {
    type Response = Reply;
    type Future = BoxFuture<'static, std::result::Result<tonic::Response<Reply>, Status>>;

    fn call(&mut self, request: tonic::Request<Request>) -> Self::Future {
        let PeerService { node, id, secret } = self.0.clone();
        Box::pin(async move {
            let mut response = tonic::Response::new(node.send(request.into_inner()).await);
            secret.prove(Direction::Reply, id, response.metadata_mut());
            Ok(response)
        })
    }
}
