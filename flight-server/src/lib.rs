//! The Flight SQL service: statements, metadata, and facstore's own calls for objects.
//!
//! This crate translates between the protocol and the engine and store below it. It keeps no
//! state for a connection: tokens, handles and tickets carry what a later call needs.

mod metadata;
mod objects;
mod reports;
mod results;
mod service;
mod session;
mod sql_info;
mod statements;
mod status;
mod upkeep;
mod wire_types;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use facstore_client::protocol;
use facstore_physical::Engine;
use facstore_store::Store;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

/// Above the 16 MiB that ADBC sends by default.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// Finds clients that vanished without closing, so that their queries stop.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Result<T> = std::result::Result<T, tonic::Status>;
type Replies<T> = futures::stream::BoxStream<'static, Result<T>>;

#[derive(Clone, Debug)]
pub struct Server {
    store: Arc<Store>,
    engine: Arc<Engine>,
}

impl Server {
    pub fn new(store: Arc<Store>, engine: Arc<Engine>) -> Self {
        Self { store, engine }
    }

    /// Serves until `stop` completes and the calls in progress have ended.
    pub async fn serve(
        self,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) -> std::result::Result<(), tonic::transport::Error> {
        tonic::transport::Server::builder()
            .initial_stream_window_size(protocol::WINDOW_BYTES)
            .initial_connection_window_size(protocol::WINDOW_BYTES)
            .max_frame_size(protocol::FRAME_BYTES)
            .http2_keepalive_interval(Some(KEEP_ALIVE))
            .add_service(
                FlightServiceServer::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES),
            )
            .serve_with_incoming_shutdown(
                TcpIncoming::from(listener).with_nodelay(Some(true)),
                stop,
            )
            .await
    }
}

fn one<T: Send + 'static>(reply: T) -> Replies<T> {
    Box::pin(futures::stream::iter([Ok(reply)]))
}
