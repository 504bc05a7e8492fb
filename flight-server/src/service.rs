//! Flight's calls, each sent on to the code for its command.

use arrow_flight::flight_descriptor::DescriptorType;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Command as Sql, DoPutUpdateResult};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use facstore_catalog::IfExists;
use facstore_client::protocol::{self, Command};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message as _;
use tonic::{Request, Response, Streaming};

use crate::actions::ACTIONS;
use crate::auth::Role;
use crate::incoming::{Incoming, json};
use crate::ingest::TablePath;
use crate::session::Session;
use crate::statements::Offer;
use crate::status::{self, invalid, unsupported};
use crate::tickets::Handle;
use crate::{Replies, Result, Server, one, results};

/// What a descriptor asks to read.
enum Source {
    Statement(Handle),
    Metadata(Sql),
}

impl Source {
    fn of(descriptor: &FlightDescriptor, session: &Session) -> Result<Self> {
        if descriptor.r#type() == DescriptorType::Path {
            return Ok(Self::Statement(Handle::new(
                TablePath::new(&descriptor.path, session)?.select_all(),
            )));
        }
        Ok(match Incoming::parse(descriptor.cmd.clone())? {
            Incoming::Text(sql) => Self::Statement(Handle::new(sql)),
            Incoming::Command(Sql::CommandStatementQuery(query)) => {
                Self::Statement(Handle::new(query.query))
            }
            Incoming::Command(Sql::CommandPreparedStatementQuery(query)) => {
                Self::Statement(Handle::open(&query.prepared_statement_handle, &session.identity)?)
            }
            Incoming::Command(other) => Self::Metadata(other),
        })
    }
}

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
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Result<Response<Self::HandshakeStream>> {
        let mut session = self.session(&request).await?;
        session.identity.needs_new_token = true;
        session.stream(one(HandshakeResponse::default()))
    }

    async fn get_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        let mut session = self.session(&request).await?;
        let descriptor = request.into_inner();
        let Offer { schema, ticket, changed_rows } = match Source::of(&descriptor, &session)? {
            Source::Statement(handle) => self.offer(handle, &mut session).await?,
            Source::Metadata(command) => Offer {
                schema: self.metadata(command, None).await?.schema(),
                ticket: descriptor.cmd.clone(),
                changed_rows: None,
            },
        };
        let info = FlightInfo::new().try_with_schema(&schema).map_err(status::arrow)?;
        // ADBC reports this as the row count of a write.
        let info = info.with_total_records(changed_rows.map_or(-1, |rows| rows as i64));
        let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket));
        session.respond(info.with_descriptor(descriptor).with_endpoint(endpoint).with_ordered(true))
    }

    /// A flight is ready as soon as it is asked for, so the first poll is the last.
    async fn poll_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<PollInfo>> {
        Ok(self.get_flight_info(request).await?.map(|info| PollInfo::new().with_info(info)))
    }

    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>> {
        let session = self.session(&request).await?;
        let schema = match Source::of(request.get_ref(), &session)? {
            Source::Statement(handle) => {
                self.result_schema(&handle, &session).await?.unwrap_or_else(results::no_columns)
            }
            Source::Metadata(command) => self.metadata(command, None).await?.schema(),
        };
        session.respond(SchemaResult { schema: results::schema_bytes(&schema)? })
    }

    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Self::DoGetStream>> {
        let mut session = self.session(&request).await?;
        let messages = match Incoming::parse(request.into_inner().ticket)? {
            Incoming::Text(sql) => self.run_directly(sql, &mut session).await?,
            Incoming::Command(Sql::TicketStatementQuery(ticket)) => {
                self.redeem(&ticket.statement_handle, &session).await?
            }
            Incoming::Command(Sql::Unknown(any)) if any.type_url == protocol::Get::NAME => {
                self.get(json(&any.value)?).await?
            }
            Incoming::Command(other) => {
                results::of_batch(self.metadata(other, Some(session.driver)).await?)
            }
        };
        session.stream(messages)
    }

    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoPutStream>> {
        let mut session = self.session(&request).await?;
        let mut rest = request.into_inner();
        let first = rest.try_next().await?.unwrap_or_default();
        let descriptor = first.flight_descriptor.clone().ok_or_else(|| {
            invalid("a put must start with a descriptor; one without rows sends none")
        })?;
        let app_metadata =
            self.receive(descriptor, one(first).chain(rest).boxed(), &mut session).await?;
        session.stream(one(PutResult { app_metadata }))
    }

    async fn do_action(&self, request: Request<Action>) -> Result<Response<Self::DoActionStream>> {
        let mut session = self.session(&request).await?;
        let bodies = self.act(request.into_inner(), &mut session).await?;
        session.stream(bodies.map_ok(|body| arrow_flight::Result { body }).boxed())
    }

    async fn list_actions(
        &self,
        request: Request<Empty>,
    ) -> Result<Response<Self::ListActionsStream>> {
        let actions = ACTIONS.map(|(name, role, about)| {
            Ok(ActionType { r#type: name.into(), description: format!("{about} ({role})") })
        });
        self.session(&request).await?.stream(stream::iter(actions).boxed())
    }

    async fn list_flights(
        &self,
        request: Request<Criteria>,
    ) -> Result<Response<Self::ListFlightsStream>> {
        let session = self.session(&request).await?;
        let flights = self.flights(&session).await?;
        session.stream(stream::iter(flights).map(Ok).boxed())
    }

    async fn do_exchange(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoExchangeStream>> {
        self.session(&request).await.and(Err(unsupported("DoExchange")))
    }
}

impl Server {
    /// The reply to a DoPut.
    async fn receive(
        &self,
        descriptor: FlightDescriptor,
        messages: Replies<FlightData>,
        session: &mut Session,
    ) -> Result<Bytes> {
        let changed_rows = if descriptor.r#type() == DescriptorType::Path {
            self.load(
                TablePath::new(&descriptor.path, session)?,
                true,
                IfExists::Append,
                messages,
                session,
            )
            .await?
        } else {
            match Incoming::parse(descriptor.cmd)? {
                Incoming::Text(sql) => self.update(Handle::new(sql), messages, session).await?,
                Incoming::Command(Sql::CommandStatementUpdate(update)) => {
                    self.update(Handle::new(update.query), messages, session).await?
                }
                Incoming::Command(Sql::CommandPreparedStatementUpdate(update)) => {
                    self.update(
                        Handle::open(&update.prepared_statement_handle, &session.identity)?,
                        messages,
                        session,
                    )
                    .await?
                }
                Incoming::Command(Sql::CommandStatementIngest(ingest)) => {
                    self.ingest(ingest, messages, session).await?
                }
                Incoming::Command(Sql::CommandPreparedStatementQuery(query)) => {
                    let handle = Handle::open(&query.prepared_statement_handle, &session.identity)?;
                    return self.bind(handle, messages, session).await;
                }
                Incoming::Command(Sql::Unknown(any)) if any.type_url == protocol::Put::NAME => {
                    session.require(Role::Writer)?;
                    return Ok(protocol::to_json(&self.put(json(&any.value)?, messages).await?));
                }
                Incoming::Command(other) => return Err(unsupported(other.type_url())),
            }
        };
        // Never -1, after which JDBC would run the statement again.
        Ok(DoPutUpdateResult { record_count: changed_rows as i64 }.encode_to_vec().into())
    }
}
