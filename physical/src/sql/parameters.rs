//! Placeholders: `?` and `$n`, bound by position.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{ParamValues, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Values, cast, lit};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

const MAX_PARAMETERS: usize = u16::MAX as usize;

/// Turns each `?` into `$1`, `$2` and so on. DataFusion would take them all for one parameter.
pub(super) fn number(tokens: &mut [TokenWithSpan]) -> Result<()> {
    let (mut bare, mut numbered) = (0, false);
    for TokenWithSpan { token, .. } in tokens {
        match token {
            Token::Placeholder(text) if text != "?" => numbered = true,
            Token::Placeholder(_) | Token::Question => {
                bare += 1;
                *token = Token::Placeholder(format!("${bare}"));
            }
            _ => {}
        }
    }
    if bare > 0 && numbered {
        plan_err!("a statement may use ? or $1 for its parameters, not both")
    } else {
        Ok(())
    }
}

/// The type of each parameter in order, where the statement implies one.
pub(crate) fn parameter_types(plan: &LogicalPlan) -> Result<Vec<Option<DataType>>> {
    let mut types = Vec::new();
    for (name, field) in plan.get_parameter_fields()? {
        let number = name
            .strip_prefix('$')
            .and_then(|digits| digits.parse().ok())
            .filter(|n| (1..=MAX_PARAMETERS).contains(n));
        let number = number.ok_or_else(|| {
            plan_datafusion_err!("parameters are ? or $1 to ${MAX_PARAMETERS}, not {name}")
        })?;
        types.resize(types.len().max(number), None);
        types[number - 1] = field.map(|field| field.data_type().clone());
    }
    Ok(types)
}

/// Each row of the batches. No batch at all means one run without parameters.
pub(crate) fn parameter_rows(
    batches: &[RecordBatch],
) -> impl Iterator<Item = Result<Vec<ScalarValue>>> + Send {
    let value = |column: &ArrayRef, row| match ScalarValue::try_from_array(column, row)? {
        // flightsql-dbapi wraps every value in a union.
        ScalarValue::Union(value, ..) => Ok(value.map_or(ScalarValue::Null, |(_, inner)| *inner)),
        ScalarValue::Dictionary(_, value) => Ok(*value),
        plain => Ok(plain),
    };
    let rows = batches.iter().flat_map(move |batch| {
        (0..batch.num_rows())
            .map(move |row| batch.columns().iter().map(|column| value(column, row)).collect())
    });
    rows.chain(batches.is_empty().then(|| Ok(Vec::new())))
}

pub(crate) fn only_row(batches: &[RecordBatch]) -> Result<Vec<ScalarValue>> {
    let mut rows = parameter_rows(batches);
    match (rows.next(), rows.next()) {
        (Some(row), None) => row,
        _ => plan_err!("a query takes one row of parameters"),
    }
}

pub(crate) fn bind(plan: LogicalPlan, values: &[ScalarValue]) -> Result<LogicalPlan> {
    let values = converted(values, &parameter_types(&plan)?)?;
    if values.is_empty() { Ok(plan) } else { plan.with_param_values(values) }
}

/// For `INSERT ... VALUES`, one plan that yields the values for all the rows of parameters.
pub(crate) fn bind_values(
    plan: &LogicalPlan,
    rows: &[Vec<ScalarValue>],
) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Projection(Projection { input, expr, .. }) = plan else { return Ok(None) };
    let LogicalPlan::Values(template) = input.as_ref() else { return Ok(None) };
    let types = parameter_types(plan)?;
    let is_simple = |expr: &Expr| {
        !matches!(
            expr.exists(|part| Ok(matches!(
                part,
                Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_)
            ))),
            Ok(true)
        )
    };
    if types.is_empty() || !template.values.iter().flatten().all(is_simple) {
        return Ok(None);
    }
    let mut values = Vec::new();
    for row in rows {
        let row = ParamValues::from(converted(row, &types)?);
        let substitute = |expr: Expr| match expr {
            Expr::Placeholder(marker) => {
                Ok(Transformed::yes(lit(row.get_placeholders_with_values(&marker.id)?.value)))
            }
            other => Ok(Transformed::no(other)),
        };
        for exprs in &template.values {
            let cells = exprs.iter().zip(template.schema.fields());
            let cells = cells.map(|(expr, field)| {
                Ok(cast(expr.clone().transform_up(substitute)?.data, field.data_type().clone()))
            });
            values.push(cells.collect::<Result<_>>()?);
        }
    }
    let bound = LogicalPlan::Values(Values { schema: template.schema.clone(), values });
    Ok(Some(LogicalPlan::Projection(Projection::try_new(expr.clone(), bound.into())?)))
}

fn converted(values: &[ScalarValue], types: &[Option<DataType>]) -> Result<Vec<ScalarValue>> {
    if types.len() != values.len() {
        return plan_err!(
            "the statement takes {} parameters, and {} were bound",
            types.len(),
            values.len()
        );
    }
    // Drivers guess types from values. A cast that changes the value would change the answer, as
    // 1.5 to an integer does in `x < ?`, so such a value is compared as it came.
    let convert = |(value, wanted): (&ScalarValue, &Option<DataType>)| match wanted
        .as_ref()
        .map(|wanted| value.cast_to(wanted))
    {
        Some(Ok(cast)) if value.is_null() || value.data_type().is_string() => cast,
        Some(Ok(cast)) if cast.cast_to(&value.data_type()).is_ok_and(|back| back == *value) => cast,
        _ => value.clone(),
    };
    Ok(values.iter().zip(types).map(convert).collect())
}
