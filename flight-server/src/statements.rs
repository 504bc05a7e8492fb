//! Statements, prepared or not.
//!
//! A query runs in DoGet, where a client can cancel it. Anything else runs in GetFlightInfo, since
//! clients often never fetch its result, and its ticket only replays an empty one.

use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow_flight::sql::{
    ActionCreatePreparedStatementResult, DoPutPreparedStatementResult, ProstMessageExt,
    TicketStatementQuery,
};
use arrow_flight::{CancelStatus, FlightData};
use bytes::Bytes;
use facstore_codec::ipc::encode_batches;
use facstore_physical::{Outcome, Request, Settings};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::Code;

use crate::auth::{Purpose, Sealed};
use crate::session::Session;
use crate::status;
use crate::tickets::{Handle, Ticket};
use crate::{Replies, Result, Server, results, wire_types};

pub(crate) const TICKET_LIFETIME: Duration = Duration::from_secs(600);
/// The parameters of one batch, which are held until it has run.
const MAX_PARAMETER_BYTES: usize = 256 << 20;

/// What GetFlightInfo says of a statement.
pub(crate) struct Offer {
    pub(crate) schema: SchemaRef,
    pub(crate) ticket: Bytes,
    pub(crate) changed_rows: Option<u64>,
}

/// Empty if the client sent no columns, as drivers do for a statement without parameters.
async fn parameters(messages: Replies<FlightData>) -> Result<Vec<RecordBatch>> {
    let (schema, mut incoming) = results::decode(messages).await?;
    let (mut batches, mut bytes) = (Vec::new(), 0);
    while let Some(batch) = incoming.try_next().await? {
        // At least a byte a row, since a column of nulls takes none.
        bytes += batch.num_rows()
            + batch
                .columns()
                .iter()
                .map(|c| c.to_data().get_slice_memory_size().unwrap_or(0))
                .sum::<usize>()
            + 256;
        if bytes > MAX_PARAMETER_BYTES {
            return Err(status::status(
                Code::ResourceExhausted,
                format!("a batch may have {MAX_PARAMETER_BYTES} bytes of parameters"),
            ));
        }
        batches.push(batch);
    }
    batches.push(RecordBatch::new_empty(schema));
    batches.retain(|batch| batch.num_columns() > 0);
    Ok(batches)
}

impl Server {
    pub(crate) async fn prepare(
        &self,
        sql: String,
        session: &Session,
    ) -> Result<ActionCreatePreparedStatementResult> {
        let handle = Handle { number: uuid::Uuid::new_v4().as_u64_pair().1, ..Handle::new(sql) };
        let described = self
            .engine
            .describe(handle.request(&session.identity)?)
            .await
            .map_err(status::engine)?;
        let parameter = |(at, found)| {
            Field::new(format!("${}", at + 1), wire_types::for_parameter(found), true)
        };
        let parameters = Schema::new(
            described.parameters.into_iter().enumerate().map(parameter).collect::<Vec<_>>(),
        );
        // JDBC takes a statement without columns for an update.
        let columns = described.schema.map_or_else(results::no_columns, |schema| {
            wire_types::for_result(&schema, session.driver)
        });
        Ok(ActionCreatePreparedStatementResult {
            prepared_statement_handle: handle.seal(&session.identity),
            dataset_schema: results::schema_bytes(&columns)?,
            parameter_schema: results::schema_bytes(&parameters)?,
        })
    }

    /// The reply to a bind: a new handle that carries the values.
    pub(crate) async fn bind(
        &self,
        mut handle: Handle,
        messages: Replies<FlightData>,
        session: &Session,
    ) -> Result<Bytes> {
        let batches = parameters(messages).await?;
        handle.parameters = encode_batches(&batches).map_err(status::arrow)?;
        self.last_bound.insert(handle.number, handle.parameters.clone());
        Ok(DoPutPreparedStatementResult {
            prepared_statement_handle: Some(handle.seal(&session.identity)),
        }
        .encode_to_vec()
        .into())
    }

    /// `None` for a statement that returns no rows.
    pub(crate) async fn result_schema(
        &self,
        handle: &Handle,
        session: &Session,
    ) -> Result<Option<SchemaRef>> {
        let described = self
            .engine
            .describe(handle.request(&session.identity)?)
            .await
            .map_err(status::engine)?;
        Ok(described.schema.map(|schema| wire_types::for_result(&schema, session.driver)))
    }

    pub(crate) async fn offer(&self, mut handle: Handle, session: &mut Session) -> Result<Offer> {
        if handle.parameters.is_empty() {
            handle.parameters = self.last_bound.get(&handle.number).unwrap_or_default();
        }
        let (schema, query, changed_rows) = match self.result_schema(&handle, session).await? {
            Some(schema) => (schema, Some(handle), None),
            None => (
                results::no_columns(),
                None,
                Some(self.run(handle.request(&session.identity)?, session).await?),
            ),
        };
        let number = uuid::Uuid::new_v4().as_u64_pair().1;
        let ticket = Ticket {
            query,
            settings: session.settings().0.clone(),
            schema: results::schema_bytes(&schema)?,
            number,
        };
        let signed = Sealed::new(&session.identity.name, self.ticket_lifetime, &ticket)
            .sign(Purpose::Ticket, &session.identity.key);
        let ticket = TicketStatementQuery { statement_handle: signed.into() }
            .as_any()
            .encode_to_vec()
            .into();
        Ok(Offer { schema, ticket, changed_rows })
    }

    pub(crate) async fn redeem(
        &self,
        ticket: &[u8],
        session: &Session,
    ) -> Result<Replies<FlightData>> {
        let ticket = Ticket::open(ticket, &session.identity)?;
        if self.cancelled_tickets.contains_key(&ticket.number) {
            return Err(status::engine(facstore_physical::Refusal::Cancelled.into()));
        }
        let schema = ticket.promised_schema()?;
        let Some(query) = ticket.query else {
            return Ok(results::encode(schema, stream::empty().boxed()));
        };
        let request = Request {
            settings: Settings(ticket.settings),
            ticket: Some(ticket.number),
            ..query.request(&session.identity)?
        };
        match self.engine.execute(request).await.map_err(status::engine)? {
            Outcome::Rows(batches) => results::of_query(schema, batches, session.driver),
            _ => Err(status::internal("a ticket was issued for something other than a query")),
        }
    }

    /// Runs SQL that came as a ticket, with no GetFlightInfo before it.
    pub(crate) async fn run_directly(
        &self,
        sql: String,
        session: &mut Session,
    ) -> Result<Replies<FlightData>> {
        match self
            .engine
            .execute(Handle::new(sql).request(&session.identity)?)
            .await
            .map_err(status::engine)?
        {
            Outcome::Rows(batches) => {
                return results::of_query(
                    wire_types::for_result(&batches.schema(), session.driver),
                    batches,
                    session.driver,
                );
            }
            Outcome::Set(settings) => session.set(settings),
            Outcome::Changed(_) => {}
        }
        Ok(results::encode(results::no_columns(), stream::empty().boxed()))
    }

    /// Stops the ticket's query if it runs on this node, and keeps it from starting here.
    pub(crate) fn cancel(&self, ticket: &[u8], session: &Session) -> Result<CancelStatus> {
        let ticket = Ticket::open(ticket, &session.identity)?;
        if ticket.query.is_none() {
            return Ok(CancelStatus::NotCancellable);
        }
        self.cancelled_tickets.insert(ticket.number, ());
        Ok(if self.engine.cancel(ticket.number) {
            CancelStatus::Cancelled
        } else {
            CancelStatus::Cancelling
        })
    }

    /// Returns how many rows it changed.
    pub(crate) async fn update(
        &self,
        handle: Handle,
        messages: Replies<FlightData>,
        session: &mut Session,
    ) -> Result<u64> {
        let (mut request, sent) = (handle.request(&session.identity)?, parameters(messages).await?);
        if !sent.is_empty() {
            request.parameters = sent;
        }
        self.run(request, session).await
    }

    /// Runs a statement whose rows nobody wants.
    async fn run(&self, request: Request, session: &mut Session) -> Result<u64> {
        match self.engine.execute(request).await.map_err(status::engine)? {
            Outcome::Changed(rows) => return Ok(rows),
            Outcome::Set(settings) => session.set(settings),
            Outcome::Rows(mut batches) => {
                while batches.try_next().await.map_err(status::engine)?.is_some() {}
            }
        }
        Ok(0)
    }
}
