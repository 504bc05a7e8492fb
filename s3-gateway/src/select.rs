//! SelectObjectContent on Parquet.

use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::csv::{QuoteStyle, WriterBuilder};
use arrow::error::ArrowError;
use arrow::json::writer::LineDelimited;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use s3s::S3Request;
use s3s::dto::{
    CSVOutput, ContinuationEvent, EndEvent, OutputSerialization, QuoteFields, RecordsEvent,
    SelectObjectContentEvent as Event, SelectObjectContentEventStream, SelectObjectContentInput,
    SelectObjectContentOutput, Stats, StatsEvent,
};

use crate::error::{invalid, query, unsupported};
use crate::{Gateway, Result};

/// Clients refuse much larger messages.
const EVENT_BYTES: usize = 256 << 10;
const MAX_DELIMITER_BYTES: usize = 8;
/// Keeps a client from timing out on a long scan that finds little.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Encoding {
    Csv(Box<WriterBuilder>),
    Json,
}

impl Gateway {
    pub(crate) async fn select(
        &self,
        request: S3Request<SelectObjectContentInput>,
    ) -> Result<SelectObjectContentOutput> {
        let caller = self.caller(request.credentials.as_ref())?;
        let SelectObjectContentInput { bucket, key, request: asked, .. } = request.input;
        if asked.input_serialization.parquet.is_none() || asked.scan_range.is_some() {
            return Err(unsupported("selecting from anything but a whole Parquet object"));
        }
        let (encoding, delimiter) = Encoding::new(asked.output_serialization)?;
        let key = self.open(&bucket, &key).await?.0.record.key.clone();
        let selection = self.engine.select(&caller, key, asked.expression).await.map_err(query)?;
        let step = move |state: Option<(facstore_physical::Selection, usize)>| {
            let (encoding, delimiter) = (encoding.clone(), delimiter.clone());
            async move {
                let Some((mut selection, returned)) = state else { return Ok(None) };
                let next =
                    tokio::time::timeout(SIGN_OF_LIFE_EVERY, selection.batches.try_next()).await;
                let Ok(next) = next else {
                    return Ok(Some((
                        vec![Event::Cont(ContinuationEvent {})],
                        Some((selection, returned)),
                    )));
                };
                let Some(batch) = next.map_err(query)? else {
                    return Ok(Some((ending(selection.bytes_scanned(), returned), None)));
                };
                let text = Bytes::from(encoding.encode(&batch, &delimiter).map_err(invalid)?);
                let events = text.chunks(EVENT_BYTES).map(|part| {
                    Event::Records(RecordsEvent { payload: Some(text.slice_ref(part)) })
                });
                Result::Ok(Some((events.collect(), Some((selection, returned + text.len())))))
            }
        };
        let events = stream::try_unfold(Some((selection, 0)), step);
        let events = events.map_ok(|events| stream::iter(events).map(Ok)).try_flatten();
        Ok(SelectObjectContentOutput {
            payload: Some(SelectObjectContentEventStream::new(crate::shareable(events))),
        })
    }
}

fn ending(scanned: u64, returned: usize) -> Vec<Event> {
    let details = Some(Stats {
        bytes_scanned: Some(scanned as i64),
        bytes_processed: Some(scanned as i64),
        bytes_returned: Some(returned as i64),
    });
    vec![Event::Stats(StatsEvent { details }), Event::End(EndEvent {})]
}

impl Encoding {
    /// With the text that ends a record.
    fn new(output: OutputSerialization) -> Result<(Self, String)> {
        let (encoding, delimiter) = match (output.csv, output.json) {
            (Some(csv), None) => (Self::csv(&csv)?, csv.record_delimiter),
            (None, Some(json)) => (Self::Json, json.record_delimiter),
            _ => return Err(invalid("ask for CSV or JSON")),
        };
        if delimiter.as_ref().is_some_and(|text| text.len() > MAX_DELIMITER_BYTES) {
            return Err(invalid(format!(
                "a record delimiter may have {MAX_DELIMITER_BYTES} bytes"
            )));
        }
        Ok((encoding, delimiter.filter(|text| !text.is_empty()).unwrap_or("\n".into())))
    }

    fn csv(options: &CSVOutput) -> Result<Self> {
        let byte = |given: &Option<String>, usual: u8| match given.as_deref().map(str::as_bytes) {
            None | Some([]) => Ok(usual),
            Some(&[byte]) => Ok(byte),
            Some(_) => Err(unsupported("a field delimiter or quote of more than one byte")),
        };
        let quote = byte(&options.quote_character, b'"')?;
        let escape = byte(&options.quote_escape_character, quote)?;
        // The writer quotes only for line breaks, and knows nothing of another delimiter.
        let breaks_lines =
            options.record_delimiter.as_deref().is_none_or(|text| text.contains(['\r', '\n']));
        let always =
            options.quote_fields.as_ref().is_some_and(|when| when.as_str() == QuoteFields::ALWAYS);
        let builder = WriterBuilder::new()
            .with_header(false)
            .with_delimiter(byte(&options.field_delimiter, b',')?)
            .with_quote(quote)
            .with_escape(escape)
            .with_double_quote(escape == quote)
            .with_quote_style(if always || !breaks_lines {
                QuoteStyle::Always
            } else {
                QuoteStyle::Necessary
            });
        Ok(Self::Csv(builder.into()))
    }

    fn encode(
        &self,
        batch: &RecordBatch,
        delimiter: &str,
    ) -> std::result::Result<Vec<u8>, ArrowError> {
        let mut text = Vec::new();
        let rows_at_once = if delimiter == "\n" { batch.num_rows().max(1) } else { 1 };
        for start in (0..batch.num_rows()).step_by(rows_at_once) {
            let rows = batch.slice(start, rows_at_once);
            match self {
                Self::Csv(builder) => builder.clone().build(&mut text).write(&rows)?,
                Self::Json => arrow::json::WriterBuilder::new()
                    .build::<_, LineDelimited>(&mut text)
                    .write(&rows)?,
            }
            // Both writers end with a line feed.
            text.pop();
            text.extend(delimiter.as_bytes());
        }
        Ok(text)
    }
}
