//! The Flight SQL service: logins, statements, metadata, ingest, and facstore's own calls.
//!
//! This crate translates between the protocol and the engine and store below it. It depends on
//! no state for a client: tokens, handles and tickets carry what a later call needs.

mod actions;
mod auth;
mod connections;
#[doc(hidden)]
pub mod fuzzing;
mod incoming;
mod ingest;
mod metadata;
mod objects;
mod optimize;
mod options;
mod reports;
mod results;
mod service;
mod session;
mod sql_info;
mod statements;
mod status;
mod tickets;
mod upkeep;
mod wire_types;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use facstore_client::protocol;
use facstore_physical::Engine;
use facstore_store::Store;
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::codegen::http;
use tonic::transport::ServerTlsConfig;
use tower::util::MapRequestLayer;

pub use auth::{Auth, Identity, Role, Users};
pub use status::{engine as engine_status, storage as storage_status};

/// Above the 16 MiB that ADBC sends by default.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const LAST_BOUND_BYTES: u64 = 16 << 20;
const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// Finds clients that vanished without closing, so that their queries stop.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Result<T> = std::result::Result<T, tonic::Status>;
type Replies<T> = futures::stream::BoxStream<'static, Result<T>>;

pub struct Server {
    store: Arc<Store>,
    engine: Arc<Engine>,
    auth: Arc<Auth>,
    ticket_lifetime: Duration,
    /// For a cancellation that overtakes its DoGet.
    cancelled_tickets: moka::sync::Cache<u64, ()>,
    /// For older clients, which bind parameters and then go on using the handle they had.
    last_bound: moka::sync::Cache<u64, bytes::Bytes>,
}

impl Server {
    pub fn new(store: Arc<Store>, engine: Arc<Engine>, auth: Arc<Auth>) -> Self {
        let ticket_lifetime = statements::TICKET_LIFETIME.min(auth.token_lifetime());
        let cancelled_tickets = moka::sync::Cache::builder()
            .max_capacity(100_000)
            .time_to_live(ticket_lifetime)
            .build();
        let last_bound = moka::sync::Cache::builder()
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .max_capacity(LAST_BOUND_BYTES)
            .weigher(|_, values: &bytes::Bytes| values.len() as u32 + 256)
            .time_to_live(ticket_lifetime)
            .build();
        Self { last_bound, store, engine, auth, ticket_lifetime, cancelled_tickets }
    }

    /// The future serves until `stop` completes and the calls in progress have ended.
    pub fn serve<S: Future<Output = ()>>(
        self,
        listener: TcpListener,
        tls: Option<ServerTlsConfig>,
        max_connections: usize,
        stop: S,
    ) -> std::result::Result<
        impl Future<Output = std::result::Result<(), tonic::transport::Error>> + use<S>,
        tonic::transport::Error,
    > {
        let server = tls
            .into_iter()
            .try_fold(tonic::transport::Server::builder(), |server, tls| server.tls_config(tls))?;
        Ok(server
            .initial_stream_window_size(protocol::WINDOW_BYTES)
            .initial_connection_window_size(protocol::WINDOW_BYTES)
            .max_frame_size(protocol::FRAME_BYTES)
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(KEEP_ALIVE))
            .layer(MapRequestLayer::new(fail_when_cancelled))
            .add_service(
                FlightServiceServer::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES),
            )
            .serve_with_incoming_shutdown(connections::accept(listener, max_connections), stop))
    }
}

/// tonic shows a cancelled upload as one that has ended, which would commit the part that arrived.
fn fail_when_cancelled(request: http::Request<Body>) -> http::Request<Body> {
    request.map(|body| Body::new(body.map_err(|cut| tonic::Status::aborted(cut.message()))))
}

fn one<T: Send + 'static>(reply: T) -> Replies<T> {
    Box::pin(futures::stream::iter([Ok(reply)]))
}
