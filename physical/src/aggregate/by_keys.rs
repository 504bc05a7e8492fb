//! Grouping by dictionary keys. The keys of all grouping columns make one small number for each
//! row, so no text is copied, hashed or compared until the few groups are named at the end.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_codec::RowMask;
use futures::StreamExt;

use super::{Plan, input_schema, run_over};
use crate::column::{Rows, Source, Values};
use crate::formula::Expr;

/// An aggregate whose first grouping column is that number, and which ignores the others.
#[derive(Debug)]
pub(super) struct ByKeys {
    plan: Plan,
    /// The input column of each grouping column.
    inputs: Vec<usize>,
    /// The original aggregate's.
    schema: SchemaRef,
}

impl ByKeys {
    /// `None` unless the groups are plain columns that nothing else reads.
    pub(super) fn new(plan: &Plan) -> Option<Self> {
        let aggregate = plan.downcast_ref::<AggregateExec>()?;
        let keys = aggregate.group_expr().expr();
        let inputs = keys.iter().map(|(key, _)| origin(key, aggregate.input()));
        let inputs: Vec<usize> = inputs.collect::<Option<_>>()?;
        let arguments = aggregate.aggr_expr().iter().flat_map(|function| function.expressions());
        let mut read = arguments.chain(aggregate.filter_expr().iter().flatten().cloned());
        if inputs.is_empty() || read.any(|expr| reads_any(&expr, aggregate.input(), &inputs)) {
            return None;
        }
        let input = retyped(aggregate.input(), &inputs)?;
        let plan = AggregateExec::try_new(
            AggregateMode::Partial,
            PhysicalGroupBy::new_single(keys[..1].to_vec()),
            aggregate.aggr_expr().to_vec(),
            aggregate.filter_expr().to_vec(),
            input.clone(),
            input.schema(),
        );
        Some(Self { plan: Arc::new(plan.ok()?), inputs, schema: aggregate.schema() })
    }

    /// `None` unless each grouping column is keys alone, and together they count to under 2^32.
    pub(super) fn run(
        &self,
        sources: &[&Source],
        rows: &RowMask,
        context: Arc<TaskContext>,
    ) -> Result<Option<SendableRecordBatchStream>> {
        let (mut dictionaries, mut keys) = (Vec::new(), Vec::new());
        for &input in &self.inputs {
            let Some((dictionary, of_rows)) = sources[input].keys(rows)? else { return Ok(None) };
            dictionaries.push(dictionary);
            keys.push(of_rows);
        }
        // One more than the entries, to stand for NULL.
        let radixes: Vec<u32> =
            dictionaries.iter().map(|entries| entries.len() as u32 + 1).collect();
        if radixes.iter().try_fold(1u32, |product, radix| product.checked_mul(*radix)).is_none() {
            return Ok(None);
        }
        let mut stand_ins =
            BTreeMap::from([(self.inputs[0], numbered(keys, radixes, rows.count()))]);
        let column = |(at, source): (usize, &&Source)| match stand_ins.remove(&at) {
            Some(numbers) => Ok(numbers),
            None if self.inputs.contains(&at) => {
                Ok(Values::constant(&new_null_array(&DataType::Null, 1)))
            }
            None => source.values(0, rows),
        };
        let columns = sources.iter().enumerate().map(column).collect::<Result<_>>()?;
        let input = Rows { count: rows.count(), columns }.into_stream(input_schema(&self.plan));
        let schema = self.schema.clone();
        let groups = run_over(&self.plan, input, context)?
            .map(move |groups| named(&groups?, &dictionaries, schema.clone()));
        Ok(Some(Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), groups))))
    }
}

/// Each row's keys as the digits of one number, the first column's the highest.
fn numbered(mut keys: Vec<Values>, radixes: Vec<u32>, mut left: usize) -> Values {
    Values::new(std::iter::from_fn(move || {
        let taken = (left > 0).then(|| Values::take_aligned(&mut keys, left))?;
        Some(taken.map(|(len, arrays)| {
            left -= len;
            let mut numbers = vec![0u32; len];
            for (keys, &radix) in arrays.iter().zip(&radixes) {
                let keys = keys.as_primitive::<UInt32Type>();
                numbers.iter_mut().zip(keys.values()).for_each(|(n, key)| *n = *n * radix + key);
                // The key under a NULL is 0.
                let nulls = keys.nulls().map(|nulls| !nulls.inner());
                nulls
                    .iter()
                    .flat_map(|n| n.set_indices())
                    .for_each(|row| numbers[row] += radix - 1);
            }
            Arc::new(UInt32Array::from(numbers)) as ArrayRef
        }))
    }))
}

/// The groups with their numbers turned back into values.
fn named(
    groups: &RecordBatch,
    dictionaries: &[ArrayRef],
    schema: SchemaRef,
) -> Result<RecordBatch> {
    let mut numbers = groups.column(0).as_primitive::<UInt32Type>().values().to_vec();
    let mut columns = Vec::new();
    for dictionary in dictionaries.iter().rev() {
        let null = dictionary.len() as u32;
        let digit = |number: &mut u32| {
            let key = *number % (null + 1);
            *number /= null + 1;
            (key != null).then_some(key)
        };
        columns.insert(
            0,
            take(dictionary, &numbers.iter_mut().map(digit).collect::<UInt32Array>(), None)?,
        );
    }
    columns.extend_from_slice(&groups.columns()[1..]);
    Ok(RecordBatch::try_new(schema, columns)?)
}

/// The leaf's column that `expr` over the output of `plan` is, if it is one as it stands.
fn origin(expr: &Expr, plan: &Plan) -> Option<usize> {
    let at = expr.downcast_ref::<Column>()?.index();
    match plan.downcast_ref::<ProjectionExec>() {
        Some(projection) => origin(&projection.expr().get(at)?.expr, projection.input()),
        None => Some(at),
    }
}

/// Whether `expr` over the output of `plan` directly reads one of these columns of the leaf.
fn reads_any(expr: &Expr, plan: &Plan, inputs: &[usize]) -> bool {
    let origins =
        collect_columns(expr).into_iter().map(|read| origin(&(Arc::new(read) as Expr), plan));
    origins.flatten().any(|input| inputs.contains(&input))
}

/// `plan` over a leaf where the first of `inputs` is a number and the others are nothing.
fn retyped(plan: &Plan, inputs: &[usize]) -> Option<Plan> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let mut computed = projection.expr().iter().filter(|item| !item.expr.is::<Column>());
        if computed.any(|item| reads_any(&item.expr, projection.input(), inputs)) {
            return None;
        }
        let input = retyped(projection.input(), inputs)?;
        return Some(Arc::new(ProjectionExec::try_new(projection.expr().to_vec(), input).ok()?));
    }
    let schema = plan.schema();
    let fields = schema.fields().iter().enumerate().map(|(at, field)| match at {
        _ if at == inputs[0] => Arc::new(Field::new(field.name(), DataType::UInt32, false)),
        _ if inputs.contains(&at) => Arc::new(Field::new(field.name(), DataType::Null, true)),
        _ => field.clone(),
    });
    let leaf = EmptyExec::new(Arc::new(Schema::new(fields.collect::<Vec<_>>())));
    plan.is::<EmptyExec>().then(|| Arc::new(leaf) as Plan)
}
