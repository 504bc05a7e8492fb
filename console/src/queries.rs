//! Running a statement for the page, and listing those that have run.

use std::hash::{BuildHasher, RandomState};
use std::time::UNIX_EPOCH;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use facstore_flight_server::{Identity, engine_status};
use facstore_physical::{
    Caller, Engine, Fate, Outcome, QueryInfo, Request, RowGroupTrace, ScanTrace,
};
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::{Console, Result};

/// The query is stopped once it has given more.
const MAX_ROWS: usize = 1000;
const MAX_CELLS: usize = 50_000;
const MAX_TEXT_BYTES: usize = 500;
const LISTED_QUERIES: usize = 200;

/// Frees a statement's traces, also if its visitor has gone.
struct Traced<'a>(&'a Engine, u64);

impl Drop for Traced<'_> {
    fn drop(&mut self) {
        self.0.take_traces(self.1);
    }
}

impl Console {
    pub(crate) async fn sql(&self, sql: String, identity: &mut Identity) -> Result<Value> {
        let traced = Traced(&self.engine, RandomState::new().hash_one(()));
        let request = Request {
            sql,
            settings: identity.settings.clone(),
            caller: identity.role.caller(&identity.name),
            ticket: Some(traced.1),
            is_traced: true,
            ..Request::default()
        };
        let mut answer = match self.engine.execute(request).await.map_err(engine_status)? {
            Outcome::Changed(rows) => json!({ "changed_rows": rows }),
            Outcome::Set(settings) => {
                identity.settings = settings;
                json!({})
            }
            Outcome::Rows(mut batches) => {
                let (schema, mut rows) = (batches.schema(), Vec::new());
                let most = MAX_ROWS.min(MAX_CELLS / schema.fields().len().max(1));
                while rows.len() <= most
                    && let Some(batch) = batches.try_next().await.map_err(engine_status)?
                {
                    let wanted = batch.slice(0, batch.num_rows().min(most + 1 - rows.len()));
                    rows.extend(texts(&wanted).map_err(|error| engine_status(error.into()))?);
                }
                let column = |field: &arrow::datatypes::FieldRef| {
                    let kind = field.data_type();
                    json!({ "name": field.name(), "type": kind.to_string(), "numeric": kind.is_numeric() })
                };
                let columns: Value = schema.fields().iter().map(column).collect();
                json!({ "columns": columns, "is_cut": rows.len() > most, "rows": rows[..rows.len().min(most)] })
            }
        };
        if let Some((query, scans)) = self.engine.take_traces(traced.1) {
            (answer["query"], answer["scans"]) =
                (describe(&query), scans.iter().map(scan).collect());
        }
        Ok(answer)
    }

    /// Those that are running come first, and then the newest.
    pub(crate) fn queries(&self, caller: &Caller) -> Value {
        let mut all = self.engine.queries(caller);
        all.sort_by_key(|query| (query.state == "running", query.id));
        all.iter().rev().take(LISTED_QUERIES).map(describe).collect()
    }
}

fn shortened(mut text: String) -> String {
    if text.len() > MAX_TEXT_BYTES {
        text = text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned() + "…";
    }
    text
}

/// As text, since JSON has no room for large integers, decimals or NaN.
fn texts(batch: &RecordBatch) -> std::result::Result<Vec<Vec<Option<String>>>, ArrowError> {
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let (options, nulls) = (FormatOptions::new(), column.logical_nulls());
        let values = ArrayFormatter::try_new(column, &options)?;
        for (at, row) in rows.iter_mut().enumerate() {
            let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at));
            row.push(
                is_valid.then(|| values.value(at).try_to_string().map(shortened)).transpose()?,
            );
        }
    }
    Ok(rows)
}

fn describe(query: &QueryInfo) -> Value {
    let mut info = json!({
        "id": query.id,
        "query_id": query.query_id,
        "user": query.user,
        "sql": shortened(query.sql.clone()),
        "state": query.state,
        "started_ms": query.started_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
        "seconds": query.duration.as_secs_f64(),
        "rows": query.rows,
        "error": query.error.clone().map(shortened),
    });
    query.figures.iter().for_each(|(name, amount)| info[name] = (*amount).into());
    info
}

fn scan(trace: &ScanTrace) -> Value {
    let chunk = |chunk: &Option<(u64, Fate)>| {
        json!(chunk.map(|(bytes, fate)| (bytes, format!("{fate:?}").to_lowercase())))
    };
    let row_group = |RowGroupTrace { path, number, chunks }: &RowGroupTrace| json!({ "path": path, "number": number, "chunks": chunks.iter().map(chunk).collect::<Value>() });
    json!({
        "label": shortened(trace.label.clone()),
        "stored_bytes": trace.stored_bytes,
        "columns": trace.columns,
        "row_groups": trace.row_groups.iter().map(row_group).collect::<Value>(),
        "left_out": trace.row_groups_left_out,
    })
}
