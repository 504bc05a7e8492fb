//! Running SQL.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_flight::FlightDescriptor;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::sql::{CommandStatementQuery, ProstMessageExt};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use prost::Message;

use crate::{Client, Result, unexpected};

/// A statement's result. Dropping it stops the query.
#[non_exhaustive]
pub struct Rows {
    /// Has no fields for a statement that returns no rows.
    pub schema: SchemaRef,
    /// How many rows a write changed.
    pub changed_rows: Option<u64>,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

impl Client {
    /// Runs one statement.
    pub async fn sql(&self, sql: &str) -> Result<Rows> {
        let command = CommandStatementQuery { query: sql.into(), transaction_id: None };
        let descriptor = FlightDescriptor::new_cmd(command.as_any().encode_to_vec());
        let info = self.open(self.flight.clone().get_flight_info(self.request(descriptor)).await?);
        let ticket = info.endpoint.first().and_then(|endpoint| endpoint.ticket.clone());
        let ticket = ticket.ok_or_else(|| unexpected("it has no ticket"))?;
        let messages = self.open(self.flight.clone().do_get(self.request(ticket)).await?);
        Ok(Rows {
            changed_rows: info.total_records.try_into().ok(),
            schema: info.try_decode_schema().map_err(unexpected)?.into(),
            batches: FlightRecordBatchStream::new_from_flight_data(messages.err_into())
                .err_into()
                .boxed(),
        })
    }
}
