//! Record batches to Flight messages, and back.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteOptions};
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::{FlightData, IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use datafusion::execution::SendableRecordBatchStream;
use facstore_codec::ipc;
use facstore_codec::table_schema::conform;
use futures::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use crate::status::{self, invalid};
use crate::{Replies, Result, one, wire_types};

/// Under the 4 MiB that gRPC clients take by default. Only a single row can be larger.
const MESSAGE_BYTES: usize = 3 << 20;
/// A quiet stream sends an empty batch this often, so that proxies leave it open.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub(crate) fn no_columns() -> SchemaRef {
    Arc::new(Schema::empty())
}

pub(crate) fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    let message = IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default()));
    Ok(message.map_err(status::arrow)?.0)
}

pub(crate) fn of_batch(batch: RecordBatch) -> Replies<FlightData> {
    encode(batch.schema(), one(batch))
}

/// A query's rows in exactly the `promised` schema. ADBC rejects any other.
pub(crate) fn of_query(
    promised: SchemaRef,
    batches: SendableRecordBatchStream,
    driver: wire_types::Driver,
) -> Result<Replies<FlightData>> {
    let actual = wire_types::for_result(&batches.schema(), driver);
    let alike = |(a, b): (&arrow::datatypes::FieldRef, &arrow::datatypes::FieldRef)| {
        a.data_type().equals_datatype(b.data_type())
            || a.data_type().is_nested()
            || a.data_type().is_null()
    };
    if actual.fields().len() != promised.fields().len()
        || !actual.fields().iter().zip(promised.fields()).all(alike)
    {
        return Err(status::status(
            Code::Aborted,
            "a table's columns changed as the query began; run it again",
        ));
    }
    let schema = promised.clone();
    let convert = move |batch: RecordBatch| {
        let columns = batch
            .columns()
            .iter()
            .zip(schema.fields())
            .map(|(column, field)| conform(column, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        RecordBatch::try_new_with_options(
            schema.clone(),
            columns.collect::<std::result::Result<_, _>>()?,
            &options,
        )
    };
    Ok(encode(
        promised,
        batches
            .map(move |batch| convert(batch.map_err(status::engine)?).map_err(status::arrow))
            .boxed(),
    ))
}

/// The schema always comes first, even if no row follows.
pub(crate) fn encode(schema: SchemaRef, batches: Replies<RecordBatch>) -> Replies<FlightData> {
    let first = FlightData::from(SchemaAsIpc::new(&schema, &IpcWriteOptions::default()));
    let paced = stream::unfold((batches, schema), |(mut batches, schema)| async {
        let next = tokio::time::timeout(KEEP_ALIVE, batches.next()).await;
        let batch = next.unwrap_or_else(|_| Some(Ok(RecordBatch::new_empty(schema.clone()))))?;
        Some((batch, (batches, schema)))
    });
    let messages = paced.map(|batch| {
        let mut messages = Vec::new();
        push_messages(&batch?, &mut messages).map(|()| stream::iter(messages).map(Ok))
    });
    one(first).chain(messages.try_flatten()).boxed()
}

/// Cuts by measured size, since rows can differ in width by any factor.
fn push_messages(batch: &RecordBatch, messages: &mut Vec<FlightData>) -> Result<()> {
    let (_, encoded) = IpcDataGenerator::default()
        .encode(
            batch,
            &mut DictionaryTracker::new(false),
            &IpcWriteOptions::default(),
            &mut Default::default(),
        )
        .map_err(status::arrow)?;
    let (bytes, rows) = (encoded.arrow_data.len(), batch.num_rows());
    if bytes <= MESSAGE_BYTES || rows <= 1 {
        messages.push(encoded.into());
        return Ok(());
    }
    drop(encoded);
    let step = rows.div_ceil(bytes / MESSAGE_BYTES + 1);
    (0..rows)
        .step_by(step)
        .try_for_each(|start| push_messages(&batch.slice(start, step.min(rows - start)), messages))
}

/// The schema and batches of a client's DoPut. One that sends no schema has no columns.
pub(crate) async fn decode(
    messages: Replies<FlightData>,
) -> Result<(SchemaRef, Replies<RecordBatch>)> {
    // A message may hold nothing but the descriptor.
    let with_data =
        messages.try_filter(|message| std::future::ready(!message.data_header.is_empty()));
    let checked = with_data.and_then(|message| {
        let verdict = ipc::check_message(&message.data_header, &message.data_body);
        std::future::ready(verdict.map(|()| message).map_err(invalid))
    });
    let decoded = FlightDataDecoder::new(checked.err_into()).map_err(|error| match error {
        FlightError::Tonic(status) => *status,
        other => invalid(other),
    });
    let caught = AssertUnwindSafe(decoded).catch_unwind();
    let mut payloads = caught
        .map(|data| data.unwrap_or_else(|_| Err(invalid("malformed Arrow data"))))
        .map_ok(|data| data.payload)
        .boxed();
    let schema = match payloads.try_next().await? {
        Some(DecodedPayload::Schema(schema)) => schema,
        Some(_) => return Err(invalid("Arrow data must start with its schema")),
        None => no_columns(),
    };
    let batches = payloads.try_filter_map(|payload| {
        std::future::ready(match payload {
            DecodedPayload::RecordBatch(batch) => Ok(Some(batch)),
            DecodedPayload::Schema(_) => Err(invalid("a put has one schema")),
            DecodedPayload::None => Ok(None),
        })
    });
    Ok((schema, batches.boxed()))
}
