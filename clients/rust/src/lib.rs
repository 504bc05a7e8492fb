//! The Rust client of facstore: objects, upkeep and SQL over one Flight connection.
//!
//! It knows the server only by its protocol.

mod objects;
pub mod protocol;
mod sql;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::Action;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Response, Status};

pub use sql::Rows;

pub type Result<T> = std::result::Result<T, Error>;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server that answers no ping for this long is given up, so that no command hangs for good.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A later attempt may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// Too little of the data is left to rebuild it.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    /// The login failed, or its role does not allow this.
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Invalid(String),
    /// The server is out of memory, space or slots.
    #[error("{0}")]
    Exhausted(String),
    #[error("{0}")]
    Other(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let message = status.message().to_owned();
        match status.code() {
            Code::DataLoss => Self::Lost(message),
            Code::NotFound => Self::NotFound(message),
            // Only a status that the transport made up has a source.
            _ if std::error::Error::source(&status).is_some() => Self::Unavailable(format!(
                "the connection to the server broke: {}",
                root_cause(&status)
            )),
            Code::Unavailable => Self::Unavailable(message),
            Code::AlreadyExists => Self::Exists(message),
            Code::Unauthenticated | Code::PermissionDenied => Self::Denied(message),
            Code::InvalidArgument => Self::Invalid(message),
            Code::ResourceExhausted => Self::Exhausted(message),
            _ => Self::Other(message),
        }
    }
}

impl From<FlightError> for Error {
    fn from(error: FlightError) -> Self {
        match error {
            FlightError::Tonic(status) => (*status).into(),
            other => unexpected(other),
        }
    }
}

fn unexpected(cause: impl std::fmt::Display) -> Error {
    Error::Other(format!("unexpected reply from the server: {cause}"))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// One connection. Clones share it, and its settings.
#[derive(Clone)]
pub struct Client {
    flight: FlightServiceClient<Channel>,
    /// The server's latest token, which carries the login and what SET has changed.
    token: Arc<Mutex<Option<AsciiMetadataValue>>>,
}

impl Client {
    /// Connects to `grpc://host:port`, or to `grpc+tls://host:port` trusting the system's authorities.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_trusting(url, None).await
    }

    /// With `authority`, a PEM certificate, only that one is trusted.
    pub async fn connect_trusting(url: &str, authority: Option<&str>) -> Result<Self> {
        let bad_url =
            || Error::Other(format!("a server's address looks like grpc://host:port, not {url:?}"));
        let endpoint = |scheme, address| {
            Endpoint::from_shared(format!("{scheme}://{address}")).map_err(|_| bad_url())
        };
        let endpoint = match (url.split_once("://").ok_or_else(bad_url)?, authority) {
            (("grpc" | "grpc+tcp", address), None) => endpoint("http", address)?,
            (("grpc" | "grpc+tcp", _), Some(_)) => {
                return Err(Error::Other(format!(
                    "a certificate was given, and {url} is not grpc+tls://"
                )));
            }
            (("grpc+tls", address), _) => {
                let tls = match authority {
                    Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
                    None => ClientTlsConfig::new().with_native_roots(),
                };
                endpoint("https", address)?
                    .tls_config(tls)
                    .map_err(|error| Error::Other(root_cause(&error)))?
            }
            _ => return Err(bad_url()),
        };
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .initial_stream_window_size(protocol::WINDOW_BYTES)
            .initial_connection_window_size(protocol::WINDOW_BYTES)
            .max_frame_size(protocol::FRAME_BYTES);
        let channel = endpoint.connect().await.map_err(|error| {
            Error::Unavailable(format!(
                "cannot reach {url}: {}; is `facstore serve` running?",
                root_cause(&error)
            ))
        })?;
        let flight = FlightServiceClient::new(channel).max_decoding_message_size(usize::MAX);
        Ok(Self { flight, token: Arc::default() })
    }

    /// The login lasts for as long as the client keeps being used.
    pub async fn log_in(&self, user: &str, password: &str) -> Result<()> {
        let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")));
        let mut request = Request::new(futures::stream::empty());
        request.metadata_mut().insert("authorization", basic.parse().map_err(unexpected)?);
        self.open(self.flight.clone().handshake(request).await?);
        Ok(())
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = self.token.lock().clone() {
            request.metadata_mut().insert("authorization", token);
        }
        request
    }

    fn open<T>(&self, response: Response<T>) -> T {
        if let Some(token) = response.metadata().get("authorization") {
            *self.token.lock() = Some(token.clone());
        }
        response.into_inner()
    }

    /// The replies to a command, as they come.
    async fn command<C: protocol::Command>(
        &self,
        command: &C,
    ) -> Result<impl Stream<Item = Result<C::Reply>> + use<C>> {
        let action = Action::new(C::NAME, protocol::to_json(command));
        let replies = self.open(self.flight.clone().do_action(self.request(action)).await?);
        Ok(replies.map(|reply| serde_json::from_slice(&reply?.body).map_err(unexpected)))
    }

    async fn ask<C: protocol::Command>(&self, command: &C) -> Result<C::Reply> {
        self.command(command).await?.try_next().await?.ok_or_else(|| unexpected("it is empty"))
    }

    /// Runs a job such as [`protocol::Repair`] to its end, telling `progress` how many of how many
    /// steps are done. Dropping the future stops the job, which can be run again later.
    pub async fn upkeep<R>(
        &self,
        job: &impl protocol::Command<Reply = protocol::Update<R>>,
        progress: impl Fn(u64, u64),
    ) -> Result<R> {
        let mut updates = self.command(job).await?;
        loop {
            match updates.try_next().await?.ok_or_else(|| unexpected("it ended early"))? {
                protocol::Update::Working { done, total } => progress(done, total),
                protocol::Update::Finished(report) => return Ok(report),
            }
        }
    }

    /// Dimensions for the tables that the server's recent queries have read.
    pub async fn suggest(&self) -> Result<Vec<protocol::Suggestion>> {
        self.ask(&protocol::Suggest {}).await
    }

    pub async fn status(&self) -> Result<protocol::StatusReport> {
        self.ask(&protocol::GetStatus {}).await
    }
}
