//! Converts a file's values to the table's type.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, ListArray, MapArray, StructArray, new_null_array,
};
use arrow::datatypes::{DataType, Field, Fields};
use arrow::error::ArrowError;

use super::match_fields;
use crate::cast::exact_cast;

/// `array` as `target`, a type that merging widened from the array's own.
///
/// Arrow's cast alone would not pair struct fields as the merge did, nor add the missing ones.
pub fn conform(array: &ArrayRef, target: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::*;
    Ok(match (array.data_type(), target) {
        (source, _) if source == target => array.clone(),
        (Null, _) => new_null_array(target, array.len()),
        (Struct(source), Struct(fields)) => {
            Arc::new(conform_struct(array.as_struct(), fields, match_fields(fields, source))?)
        }
        (List(_), List(item)) => {
            let list = array.as_list::<i32>();
            let values = conform(list.values(), item.data_type())?;
            let (offsets, nulls) = (list.offsets().clone(), list.nulls().cloned());
            Arc::new(ListArray::try_new(item.clone(), offsets, values, nulls)?)
        }
        (FixedSizeList(..), FixedSizeList(item, len)) => {
            let list = array.as_fixed_size_list();
            let values = conform(list.values(), item.data_type())?;
            Arc::new(FixedSizeListArray::try_new(
                item.clone(),
                *len,
                values,
                list.nulls().cloned(),
            )?)
        }
        (FixedSizeList(source, _), List(_)) => {
            // The slots under a null list hold nulls, whatever the item's field says.
            let item = Field::new(source.name(), source.data_type().clone(), true);
            conform(&exact_cast(array, &List(Arc::new(item)))?, target)?
        }
        (Map(..), Map(entry, sorted)) => {
            let Struct(fields) = entry.data_type() else { return exact_cast(array, target) };
            let map = array.as_map();
            let entries = conform_struct(map.entries(), fields, vec![Some(0), Some(1)])?;
            let (offsets, nulls) = (map.offsets().clone(), map.nulls().cloned());
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, *sorted)?)
        }
        _ => exact_cast(array, target)?,
    })
}

fn conform_struct(
    array: &StructArray,
    fields: &Fields,
    sources: Vec<Option<usize>>,
) -> Result<StructArray, ArrowError> {
    let children = fields.iter().zip(sources).map(|(field, source)| match source {
        Some(at) => conform(array.column(at), field.data_type()),
        None => Ok(new_null_array(field.data_type(), array.len())),
    });
    let children = children.collect::<Result<_, _>>()?;
    StructArray::try_new_with_length(fields.clone(), children, array.nulls().cloned(), array.len())
}
