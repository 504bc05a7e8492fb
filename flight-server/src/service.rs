//! Flight's calls, each sent on to the code for its command.

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{
    ActionClosePreparedStatementRequest, ActionCreatePreparedStatementRequest, Any, Command as Sql,
    ProstMessageExt,
};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use facstore_client::protocol::{self, Command};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use crate::session::Session;
use crate::statements::Handle;
use crate::status::{self, invalid};
use crate::{Replies, Result, Server, one, results};

const CREATE_PREPARED: &str = "CreatePreparedStatement";
const CLOSE_PREPARED: &str = "ClosePreparedStatement";

#[tonic::async_trait]
impl FlightService for Server {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    /// Does not wait for a message: Go's client sends none. ADBC fails without a token.
    async fn handshake(
        &self,
        _: Request<Streaming<HandshakeRequest>>,
    ) -> Result<Response<Self::HandshakeStream>> {
        Session { changed: true, ..Session::default() }.respond(one(HandshakeResponse::default()))
    }

    async fn get_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        let mut session = Session::of(request.metadata());
        let descriptor = request.into_inner();
        let (schema, ticket) = match statement(command(&descriptor.cmd)?)? {
            Ok(handle) => self.ticket_for(handle, &mut session).await?,
            Err(metadata) => {
                (self.metadata(metadata, false).await?.schema(), descriptor.cmd.clone())
            }
        };
        let info = FlightInfo::new().try_with_schema(&schema).map_err(status::arrow)?;
        let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket));
        session.respond(info.with_descriptor(descriptor).with_endpoint(endpoint).with_ordered(true))
    }

    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>> {
        let session = Session::of(request.metadata());
        let schema = match statement(command(&request.get_ref().cmd)?)? {
            Ok(handle) => {
                self.result_schema(&handle, &session).await?.unwrap_or_else(results::no_columns)
            }
            Err(metadata) => self.metadata(metadata, false).await?.schema(),
        };
        session.respond(SchemaResult { schema: results::schema_bytes(&schema)? })
    }

    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Self::DoGetStream>> {
        let session = Session::of(request.metadata());
        let messages = match command(&request.get_ref().ticket)? {
            Sql::TicketStatementQuery(ticket) => self.redeem(ticket.statement_handle).await?,
            Sql::Unknown(any) if any.type_url == protocol::Get::NAME => {
                self.get(json(&any.value)?).await?
            }
            other => results::of_batch(self.metadata(other, true).await?),
        };
        session.respond(messages)
    }

    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoPutStream>> {
        let mut session = Session::of(request.metadata());
        let mut rest = request.into_inner();
        let first = rest.try_next().await?.unwrap_or_default();
        let descriptor = first
            .flight_descriptor
            .clone()
            .ok_or_else(|| invalid("a put must start with a descriptor"))?;
        let messages = stream::iter([Ok(first)]).chain(rest).boxed();
        let app_metadata = match command(&descriptor.cmd)? {
            Sql::CommandPreparedStatementQuery(query) => {
                Handle::open(query.prepared_statement_handle)?.bind(messages).await?
            }
            Sql::CommandPreparedStatementUpdate(update) => {
                self.update(Handle::open(update.prepared_statement_handle)?, messages, &mut session)
                    .await?
            }
            Sql::CommandStatementUpdate(update) => {
                self.update(Handle::new(update.query), messages, &mut session).await?
            }
            Sql::Unknown(any) if any.type_url == protocol::Put::NAME => {
                protocol::to_json(&self.put(json(&any.value)?, messages).await?)
            }
            other => return Err(unsupported(other.type_url())),
        };
        session.respond(one(PutResult { app_metadata }))
    }

    async fn do_action(&self, request: Request<Action>) -> Result<Response<Self::DoActionStream>> {
        let session = Session::of(request.metadata());
        let Action { r#type: name, body } = request.into_inner();
        let bodies = match name.as_str() {
            CREATE_PREPARED => {
                let request: ActionCreatePreparedStatementRequest = unpack(&body)?;
                one(self.prepare(request.query, &session).await?.as_any().encode_to_vec().into())
            }
            // A handle holds its own statement, so there is nothing to free.
            CLOSE_PREPARED => unpack::<ActionClosePreparedStatementRequest>(&body)
                .map(|_| stream::empty().boxed())?,
            protocol::List::NAME => {
                self.list(json(&body)?).map_ok(|page| protocol::to_json(&page)).boxed()
            }
            protocol::Delete::NAME => one(protocol::to_json(&self.delete(json(&body)?).await?)),
            protocol::Inspect::NAME => one(protocol::to_json(&self.inspect(json(&body)?).await?)),
            protocol::GetStatus::NAME => one(protocol::to_json(&self.status().await?)),
            protocol::Scrub::NAME => self.scrub(),
            protocol::Repair::NAME => self.repair(),
            protocol::Drain::NAME => self.drain(json(&body)?),
            protocol::Gc::NAME => self.gc(),
            protocol::Recover::NAME => self.recover(json(&body)?),
            _ => return Err(unsupported(&name)),
        };
        session.respond(bodies.map_ok(|body| arrow_flight::Result { body }).boxed())
    }

    async fn list_actions(&self, _: Request<Empty>) -> Result<Response<Self::ListActionsStream>> {
        let actions = [
            (CREATE_PREPARED, "Prepares a statement"),
            (CLOSE_PREPARED, "Closes a prepared statement"),
            (protocol::List::NAME, "Lists objects"),
            (protocol::Delete::NAME, "Deletes an object"),
            (protocol::Inspect::NAME, "Shows how an object is stored"),
            (protocol::GetStatus::NAME, "Reports the store's health"),
            (protocol::Scrub::NAME, "Verifies every block"),
            (protocol::Repair::NAME, "Rebuilds missing and damaged blocks"),
            (protocol::Drain::NAME, "Empties and retires a node"),
            (protocol::Gc::NAME, "Frees space that nothing needs"),
            (protocol::Recover::NAME, "Rebuilds a lost catalog"),
        ];
        let actions = actions
            .map(|(name, about)| Ok(ActionType { r#type: name.into(), description: about.into() }));
        Ok(Response::new(stream::iter(actions).boxed()))
    }

    async fn list_flights(
        &self,
        _: Request<Criteria>,
    ) -> Result<Response<Self::ListFlightsStream>> {
        Err(unsupported("ListFlights"))
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Result<Response<PollInfo>> {
        Err(unsupported("PollFlightInfo"))
    }

    async fn do_exchange(
        &self,
        _: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoExchangeStream>> {
        Err(unsupported("DoExchange"))
    }
}

fn command(bytes: &Bytes) -> Result<Sql> {
    let any = Any::decode(bytes.clone())
        .map_err(|_| invalid("this is not a Flight SQL command or ticket"))?;
    Sql::try_from(any).map_err(invalid)
}

/// The statement that a command runs, or the command back if it is another kind.
fn statement(command: Sql) -> Result<std::result::Result<Handle, Sql>> {
    Ok(match command {
        Sql::CommandStatementQuery(query) => Ok(Handle::new(query.query)),
        Sql::CommandPreparedStatementQuery(query) => {
            Ok(Handle::open(query.prepared_statement_handle)?)
        }
        other => Err(other),
    })
}

fn unpack<M: ProstMessageExt>(body: &Bytes) -> Result<M> {
    let message = Any::decode(body.clone()).map_err(invalid)?.unpack().map_err(invalid)?;
    message.ok_or_else(|| invalid(format!("expected a {}", M::type_url())))
}

fn json<C: Command>(body: &[u8]) -> Result<C> {
    serde_json::from_slice(body).map_err(|error| invalid(format!("malformed {}: {error}", C::NAME)))
}

pub(crate) fn unsupported(what: &str) -> Status {
    status::status(tonic::Code::Unimplemented, format!("facstore does not support {what:?}"))
}
