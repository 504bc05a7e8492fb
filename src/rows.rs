//! Query results as a table, CSV or JSON. Each is written as the rows arrive.

use std::io::{BufWriter, Write};
use std::sync::Arc;

use anyhow::Result;
use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, FieldRef, Schema};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, JsonArray, NullableEncoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use facstore_client::Rows;
use futures::TryStreamExt;

use crate::arguments::Format;
use crate::text::printable;

/// Columns are sized over about this many rows, and a longer result goes on in another table.
const TABLE_ROWS: usize = 10_000;

/// Returns how many rows there were.
pub(crate) async fn print(mut rows: Rows, format: Format) -> Result<usize> {
    let mut out = BufWriter::new(std::io::stdout());
    let empty = RecordBatch::new_empty(rows.schema.clone());
    let mut waiting: Vec<RecordBatch> = Vec::new();
    let mut json = arrow::json::WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(BeyondJson))
        .build::<_, JsonArray>(Vec::new());
    let mut count = 0;
    while let Some(batch) = rows.batches.try_next().await? {
        match format {
            _ if batch.num_rows() == 0 => {}
            Format::Csv => out.write_all(&csv(&batch, count == 0)?)?,
            Format::Json => {
                json.write(&batch)?;
                out.write_all(&std::mem::take(json.get_mut()))?;
            }
            Format::Table => waiting.push(batch.clone()),
        }
        count += batch.num_rows();
        if waiting.iter().map(RecordBatch::num_rows).sum::<usize>() >= TABLE_ROWS {
            writeln!(out, "{}", table(&std::mem::take(&mut waiting))?)?;
        }
    }
    match format {
        _ if rows.schema.fields().is_empty() => {}
        Format::Csv if count == 0 => out.write_all(&csv(&empty, true)?)?,
        Format::Table if count == 0 => writeln!(out, "{}", table(&[empty])?)?,
        Format::Table if !waiting.is_empty() => writeln!(out, "{}", table(&waiting)?)?,
        Format::Json => {
            json.finish()?;
            out.write_all(json.get_ref())?;
            writeln!(out)?;
        }
        Format::Csv | Format::Table => {}
    }
    out.flush()?;
    Ok(count)
}

fn csv(batch: &RecordBatch, header: bool) -> Result<Vec<u8>> {
    let mut writer = arrow::csv::WriterBuilder::new().with_header(header).build(Vec::new());
    writer.write(&as_text(batch, str::to_owned)?)?;
    Ok(writer.into_inner())
}

fn table(batches: &[RecordBatch]) -> Result<String> {
    // Line breaks stay, since plans and multi-line values are meant to be read that way.
    let safe = |text: &str| text.split('\n').map(printable).collect::<Vec<_>>().join("\n");
    let texts = batches.iter().map(|batch| as_text(batch, safe)).collect::<Result<Vec<_>>>()?;
    let options = FormatOptions::new().with_null("NULL");
    Ok(arrow::util::pretty::pretty_format_batches_with_options(&texts, &options)?.to_string())
}

fn as_text(batch: &RecordBatch, clean: impl Fn(&str) -> String) -> Result<RecordBatch> {
    let column = |array: &ArrayRef| {
        let texts = texts(array)?.into_iter().map(|text| text.map(|text| clean(&text)));
        Ok(Arc::new(StringArray::from_iter(texts)) as ArrayRef)
    };
    let schema = batch.schema();
    let fields = schema
        .fields()
        .iter()
        .map(|field| arrow::datatypes::Field::new(clean(field.name()), DataType::Utf8, true));
    let columns = batch.columns().iter().map(column).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields.collect::<Vec<_>>())), columns)?)
}

fn texts(array: &dyn Array) -> Result<Vec<Option<String>>, ArrowError> {
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL"))?;
    let nulls = array.logical_nulls();
    let text = |row| {
        nulls
            .as_ref()
            .is_none_or(|nulls| nulls.is_valid(row))
            .then(|| formatter.value(row).try_to_string())
            .transpose()
    };
    (0..array.len()).map(text).collect()
}

/// Writes as strings what JSON has no form for: NaN and the infinities, which would otherwise turn
/// into null, and maps whose keys are not text.
#[derive(Debug)]
struct BeyondJson;

impl EncoderFactory for BeyondJson {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let is_float = array.data_type().is_floating();
        let odd_keys =
            arrow::array::AsArray::as_map_opt(array).is_some_and(|map| !map.key_type().is_string());
        if !is_float && !odd_keys {
            return Ok(None);
        }
        let as_json = |text: String| match text.parse::<f64>() {
            Ok(number) if is_float && number.is_finite() => text,
            _ => serde_json::Value::String(text).to_string(),
        };
        let values =
            texts(array)?.into_iter().map(|text| as_json(text.unwrap_or_default())).collect();
        Ok(Some(NullableEncoder::new(Box::new(Verbatim(values)), array.nulls().cloned())))
    }
}

struct Verbatim(Vec<String>);

impl Encoder for Verbatim {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        out.extend(self.0[row].as_bytes());
    }
}
