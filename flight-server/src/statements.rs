//! Statements, prepared or not.
//!
//! A query runs in DoGet, where a client can cancel it. Anything else runs in GetFlightInfo, since
//! clients often never fetch its result.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::ipc::convert::try_schema_from_ipc_buffer;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow_flight::FlightData;
use arrow_flight::sql::{
    ActionCreatePreparedStatementResult, DoPutPreparedStatementResult, DoPutUpdateResult,
    ProstMessageExt, TicketStatementQuery,
};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use facstore_codec::parquet_file::without_panic;
use facstore_physical::{Outcome, Request, Settings};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::session::Session;
use crate::status::{self, invalid};
use crate::{Replies, Result, Server, results, wire_types};

/// A prepared statement. It is planned anew each time it runs, so it follows its tables.
#[derive(Clone, Message)]
pub(crate) struct Handle {
    #[prost(string, tag = "1")]
    sql: String,
    /// An Arrow IPC stream of one row, once bound.
    #[prost(bytes = "bytes", tag = "2")]
    parameters: Bytes,
}

#[derive(Message)]
struct Ticket {
    /// Absent for a statement that has already run.
    #[prost(message, optional, tag = "1")]
    query: Option<Handle>,
    #[prost(btree_map = "string, string", tag = "2")]
    settings: BTreeMap<String, String>,
    /// What the client was promised.
    #[prost(bytes = "bytes", tag = "3")]
    schema: Bytes,
}

impl Handle {
    pub(crate) fn new(sql: String) -> Self {
        Self { sql, parameters: Bytes::new() }
    }

    pub(crate) fn open(bytes: Bytes) -> Result<Self> {
        Self::decode(bytes).map_err(|_| invalid("this is not a prepared statement's handle"))
    }

    /// The reply to a bind: a new handle that carries the values.
    pub(crate) async fn bind(mut self, messages: Replies<FlightData>) -> Result<Bytes> {
        let mut batches =
            results::decode(messages).try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        self.parameters = Bytes::new();
        if let Some(row) = batches.try_next().await? {
            if row.num_rows() > 1 || batches.try_next().await?.is_some() {
                return Err(invalid("a query takes one row of parameters"));
            }
            let mut writer =
                StreamWriter::try_new(Vec::new(), &row.schema()).map_err(status::arrow)?;
            writer.write(&row).map_err(status::arrow)?;
            self.parameters = writer.into_inner().map_err(status::arrow)?.into();
        }
        let prepared_statement_handle = Some(self.encode_to_vec().into());
        Ok(DoPutPreparedStatementResult { prepared_statement_handle }.encode_to_vec().into())
    }

    fn request(&self, settings: &Settings) -> Result<Request> {
        let mut parameters = Vec::new();
        if !self.parameters.is_empty() {
            let read = || StreamReader::try_new(&self.parameters[..], None)?.next().transpose();
            let row = without_panic(read)
                .map_err(invalid)?
                .map_err(invalid)?
                .filter(|row| row.num_rows() == 1);
            parameters =
                values(&row.ok_or_else(|| invalid("the handle's parameters are damaged"))?, 0)?;
        }
        Ok(Request { sql: self.sql.clone(), parameters, settings: settings.clone() })
    }
}

fn values(batch: &RecordBatch, row: usize) -> Result<Vec<ScalarValue>> {
    let value = |column: &arrow::array::ArrayRef| match ScalarValue::try_from_array(column, row)
        .map_err(status::engine)?
    {
        // flightsql-dbapi wraps every value in a union.
        ScalarValue::Union(value, ..) => Ok(value.map_or(ScalarValue::Null, |(_, inner)| *inner)),
        ScalarValue::Dictionary(_, value) => Ok(*value),
        plain => Ok(plain),
    };
    batch.columns().iter().map(value).collect()
}

impl Server {
    pub(crate) async fn prepare(
        &self,
        sql: String,
        session: &Session,
    ) -> Result<ActionCreatePreparedStatementResult> {
        let handle = Handle::new(sql);
        let described = self
            .engine
            .describe(handle.request(&session.settings)?)
            .await
            .map_err(status::engine)?;
        let parameter = |(at, found)| {
            Field::new(format!("${}", at + 1), wire_types::for_parameter(found), true)
        };
        let parameters = Schema::new(
            described.parameters.into_iter().enumerate().map(parameter).collect::<Vec<_>>(),
        );
        // JDBC takes a statement without columns for an update.
        let columns = described
            .schema
            .map_or_else(results::no_columns, |schema| wire_types::for_result(&schema));
        Ok(ActionCreatePreparedStatementResult {
            prepared_statement_handle: handle.encode_to_vec().into(),
            dataset_schema: results::schema_bytes(&columns)?,
            parameter_schema: results::schema_bytes(&parameters)?,
        })
    }

    /// `None` for a statement that returns no rows.
    pub(crate) async fn result_schema(
        &self,
        handle: &Handle,
        session: &Session,
    ) -> Result<Option<SchemaRef>> {
        let described = self
            .engine
            .describe(handle.request(&session.settings)?)
            .await
            .map_err(status::engine)?;
        Ok(described.schema.map(|schema| wire_types::for_result(&schema)))
    }

    pub(crate) async fn ticket_for(
        &self,
        handle: Handle,
        session: &mut Session,
    ) -> Result<(SchemaRef, Bytes)> {
        let (schema, query) = match self.result_schema(&handle, session).await? {
            Some(schema) => (schema, Some(handle)),
            None => {
                self.run(handle.request(&session.settings)?, session).await?;
                (results::no_columns(), None)
            }
        };
        let ticket = Ticket {
            query,
            settings: session.settings.0.clone(),
            schema: results::schema_bytes(&schema)?,
        };
        let ticket = TicketStatementQuery { statement_handle: ticket.encode_to_vec().into() };
        Ok((schema, ticket.as_any().encode_to_vec().into()))
    }

    pub(crate) async fn redeem(&self, ticket: Bytes) -> Result<Replies<FlightData>> {
        let malformed = || invalid("this is not one of facstore's tickets");
        let ticket = Ticket::decode(ticket).map_err(|_| malformed())?;
        let schema = without_panic(|| try_schema_from_ipc_buffer(&ticket.schema).ok())
            .ok()
            .flatten()
            .ok_or_else(malformed)?;
        let Some(query) = ticket.query else {
            return Ok(results::encode(Arc::new(schema), stream::empty().boxed()));
        };
        match self
            .engine
            .execute(query.request(&Settings(ticket.settings))?)
            .await
            .map_err(status::engine)?
        {
            Outcome::Rows(batches) => results::of_query(Arc::new(schema), batches),
            Outcome::Set(_) => Err(malformed()),
        }
    }

    /// Runs the statement once for each row of parameters, or once if it has none.
    pub(crate) async fn update(
        &self,
        handle: Handle,
        messages: Replies<FlightData>,
        session: &mut Session,
    ) -> Result<Bytes> {
        let mut batches = results::decode(messages);
        let mut has_parameters = false;
        while let Some(batch) = batches.try_next().await? {
            has_parameters |= batch.num_columns() > 0;
            for row in (0..batch.num_rows()).filter(|_| has_parameters) {
                self.run(
                    Request {
                        parameters: values(&batch, row)?,
                        ..handle.request(&session.settings)?
                    },
                    session,
                )
                .await?;
            }
        }
        if !has_parameters {
            self.run(handle.request(&session.settings)?, session).await?;
        }
        // Never -1, after which JDBC would run the statement again.
        Ok(DoPutUpdateResult { record_count: 0 }.encode_to_vec().into())
    }

    /// Runs a statement whose rows nobody wants.
    async fn run(&self, request: Request, session: &mut Session) -> Result<()> {
        match self.engine.execute(request).await.map_err(status::engine)? {
            Outcome::Set(settings) => session.set(settings),
            Outcome::Rows(mut batches) => {
                while batches.try_next().await.map_err(status::engine)?.is_some() {}
            }
        }
        Ok(())
    }
}
