//! Placeholders: `?` and `$n`, bound by position.

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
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

pub(crate) fn bind(plan: LogicalPlan, values: &[ScalarValue]) -> Result<LogicalPlan> {
    let types = parameter_types(&plan)?;
    if types.len() != values.len() {
        return plan_err!(
            "the statement takes {} parameters, and {} were bound",
            types.len(),
            values.len()
        );
    }
    if values.is_empty() {
        return Ok(plan);
    }
    let values = values.iter().zip(types).map(|(value, wanted)| match wanted {
        // Drivers guess types from values. A cast that changes the value would change the answer,
        // as 1.5 to an integer does in `x < ?`, so such a value is compared as it came.
        Some(wanted) => match value.cast_to(&wanted) {
            Ok(cast) if value.is_null() || value.data_type().is_string() => cast,
            Ok(cast) if cast.cast_to(&value.data_type()).is_ok_and(|back| back == *value) => cast,
            _ => value.clone(),
        },
        None => value.clone(),
    });
    plan.with_param_values(values.collect::<Vec<_>>())
}
