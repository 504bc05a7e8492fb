//! What the folders above a table's file say: whether it is data, and its `name=value` columns.
//!
//! A path here is the part of a key below its table.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, new_null_array};
use arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use arrow::error::ArrowError;
use percent_encoding::percent_decode_str;

use crate::cast::exact_cast;

/// How Hive, Spark and pyarrow spell NULL in a folder's name.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// Writers keep their markers and unfinished output under such names.
pub fn is_hidden(path: &str) -> bool {
    let (folders, file) = path.rsplit_once('/').unwrap_or(("", path));
    let hides =
        |name: &str| name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    file.starts_with(['.', '_']) || folders.split('/').any(hides)
}

/// A column that has one value for all the rows of a file.
#[derive(Clone, Debug, PartialEq)]
pub struct FolderColumn {
    name: String,
    text: Option<String>,
}

/// The columns that `path` adds to a file with the fields `own`. A column that the file has keeps
/// its values, and of two folders for one column the inner counts.
pub fn columns(path: &str, own: &Fields) -> Vec<FolderColumn> {
    let unescaped =
        |text: &str| percent_decode_str(text).decode_utf8().unwrap_or(text.into()).into_owned();
    let mut found = Vec::<FolderColumn>::new();
    let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders);
    for (name, text) in folders.split('/').filter_map(|folder| folder.split_once('=')) {
        let name = unescaped(name);
        let is_same = |other: &str| other.to_lowercase() == name.to_lowercase();
        if !name.is_empty() && !own.iter().any(|field| is_same(field.name())) {
            found.retain(|outer| !is_same(&outer.name));
            found.push(FolderColumn { name, text: (text != NULL).then(|| unescaped(text)) });
        }
    }
    found
}

pub fn fields(columns: &[FolderColumn]) -> Fields {
    columns.iter().map(|column| Field::new(&column.name, column.data_type(), true)).collect()
}

impl FolderColumn {
    /// A number or a date only if that prints as the very same text, so `007` stays `007`.
    fn data_type(&self) -> DataType {
        let Some(text) = &self.text else { return DataType::Null };
        let prints_back = |data_type: &DataType| {
            let printed =
                self.value(data_type).and_then(|value| exact_cast(&value, &DataType::Utf8));
            printed.is_ok_and(|printed| *printed == *text_array(text))
        };
        [DataType::Int64, DataType::Date32].into_iter().find(prints_back).unwrap_or(DataType::Utf8)
    }

    /// An array of one row. Fails rather than drop a time of day or a digit.
    pub fn value(&self, data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        let Some(text) = &self.text else { return Ok(new_null_array(data_type, 1)) };
        let (given, value) = (text_array(text), exact_cast(&text_array(text), data_type)?);
        let finer = match data_type {
            DataType::Date32 => DataType::Timestamp(TimeUnit::Microsecond, None),
            DataType::Decimal128(..) => DataType::Decimal256(76, 38),
            _ => return Ok(value),
        };
        let is_whole = *exact_cast(&value, &finer)? == *exact_cast(&given, &finer)?;
        let lossy = || ArrowError::CastError(format!("{text:?} is not a value of {data_type}"));
        is_whole.then_some(value).ok_or_else(lossy)
    }
}

fn text_array(text: &str) -> ArrayRef {
    Arc::new(StringArray::from(vec![text]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markers_and_temporary_folders_are_hidden() {
        for path in ["_SUCCESS", "a=1/.f.crc", "_temporary/0/a=1/f", ".staging=1/f", "_a=1"] {
            assert!(is_hidden(path), "{path}");
        }
        for path in ["f_.parquet", "_a=1/f", "a=_/b=./f", "a//f"] {
            assert!(!is_hidden(path), "{path}");
        }
    }

    #[test]
    fn a_value_keeps_its_text_whatever_its_type() {
        use DataType::*;
        let cases = [
            ("-12", Int64),
            ("007", Utf8),
            ("+7", Utf8),
            ("1.0", Utf8),
            ("9223372036854775808", Utf8),
            ("2024-02-29", Date32),
            ("2023-02-29", Utf8),
            ("2024-2-9", Utf8),
            ("", Utf8),
            (NULL, Null),
        ];
        for (text, expected) in cases {
            let found = columns(&format!("c={text}/f"), &Fields::empty());
            assert_eq!(found[0].data_type(), expected, "{text}");
        }
    }

    #[test]
    fn only_folders_count_and_the_file_comes_first() {
        let own = Fields::from(vec![Field::new("Own", DataType::Int32, true)]);
        let found = columns("a=1/plain/own=2/=3/A=x%2Fy=%ff%/b%20c=%C3%A9/d=4", &own);
        let pairs: Vec<_> = found.iter().map(|c| (&c.name[..], c.text.as_deref())).collect();
        assert_eq!(pairs, [("A", Some("x%2Fy=%ff%")), ("b c", Some("é"))]);
    }
}
