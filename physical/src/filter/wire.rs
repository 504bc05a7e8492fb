//! Filters as bytes.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::Result;
use facstore_codec::KeySet;
use prost::Message;

use super::{Filter, Hint};
use crate::column::ColumnId;
use crate::formula::{Formula, WireFormula};
use crate::malformed;

/// A test or a bound if it has a formula, a join's keys if it has those, else an AND or an OR.
#[derive(Message)]
pub(crate) struct WireFilter {
    #[prost(message, optional, tag = "1")]
    formula: Option<WireFormula>,
    #[prost(bool, tag = "2")]
    is_hint: bool,
    #[prost(bool, tag = "3")]
    and: bool,
    #[prost(message, repeated, tag = "4")]
    parts: Vec<WireFilter>,
    #[prost(bytes = "vec", optional, tag = "5")]
    keys: Option<Vec<u8>>,
    #[prost(uint32, tag = "6")]
    key_column: u32,
}

impl Filter {
    pub(crate) fn to_wire(&self) -> Result<WireFilter> {
        let mut wire =
            WireFilter { is_hint: matches!(self, Self::Hint(_)), ..WireFilter::default() };
        match self {
            Self::Test(test) | Self::Hint(Hint::Bound(test)) => {
                wire.formula = Some(test.to_wire()?)
            }
            Self::Hint(Hint::Keys(id, keys)) => {
                (wire.key_column, wire.keys) = (*id as u32, Some(keys.encode()));
            }
            Self::And(parts) | Self::Or(parts) => {
                wire.and = matches!(self, Self::And(_));
                wire.parts = parts.iter().map(Self::to_wire).collect::<Result<_>>()?;
            }
            Self::Known(_) => return Err(malformed("a bitmap stays at the coordinator")),
        }
        Ok(wire)
    }

    pub(crate) fn from_wire(
        wire: WireFilter,
        field: &impl Fn(ColumnId) -> Option<FieldRef>,
    ) -> Result<Self> {
        if let Some(formula) = wire.formula {
            let test = Arc::new(Formula::from_wire(formula, field)?);
            return Ok(if wire.is_hint { Self::Hint(Hint::Bound(test)) } else { Self::Test(test) });
        }
        if let Some(keys) = wire.keys {
            let id = wire.key_column as ColumnId;
            field(id).ok_or_else(|| malformed("keys for an unknown column"))?;
            return Ok(Self::Hint(Hint::Keys(id, KeySet::decode(&keys).map_err(malformed)?)));
        }
        let parts = wire.parts.into_iter().map(|part| Self::from_wire(part, field));
        let parts = parts.collect::<Result<_>>()?;
        Ok(if wire.and { Self::And(parts) } else { Self::Or(parts) })
    }

    /// About the length of the wire form.
    pub(crate) fn encoded_bytes(&self) -> u64 {
        match self {
            Self::Test(test) | Self::Hint(Hint::Bound(test)) => {
                test.encoded.as_ref().map_or(0, |bytes| bytes.len() as u64)
            }
            Self::Hint(Hint::Keys(_, keys)) => keys.encoded_bytes(),
            Self::And(parts) | Self::Or(parts) => parts.iter().map(Self::encoded_bytes).sum(),
            Self::Known(_) => 0,
        }
    }
}
