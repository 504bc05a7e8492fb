//! One schema for a table of many files, and each file's columns as that schema sees them.

mod conform;
mod widen;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use arrow::ipc::convert::try_schema_from_ipc_buffer;
use arrow::ipc::writer::StreamWriter;
use parquet::file::statistics::Statistics;

pub use conform::conform;

use crate::parquet_file::{Footer, without_panic};
use crate::{FormatError, folders};

/// Marks a 64-bit integer column whose values a double holds exactly.
const FITS_DOUBLE: &str = "fits_double";
/// Marks a column whose values are the names of folders, and so can always be taken as text.
const IN_FOLDERS: &str = "in_folders";

/// The shape of Parquet that cannot be read. It fits nothing, so that its rows are not just missing.
pub const UNREADABLE: &[u8] = &[];

#[derive(Clone, Debug, thiserror::Error)]
pub enum SchemaConflict {
    #[error("column {column:?} is {table} in the table and {file} in this file")]
    Types { column: String, table: DataType, file: DataType },
    #[error("the file has two columns named {0:?}")]
    Duplicate(String),
    #[error("one is truncated, corrupt or encrypted Parquet")]
    Unreadable,
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// The columns of the file at `path` below its table, in the stored form that [`merge`] takes.
/// Files that are alike share a shape.
pub fn shape(footer: &Footer, path: &str) -> Vec<u8> {
    let own = footer.schema.fields().iter().enumerate().map(|(root, field)| {
        let field = bare(field).as_ref().clone();
        let fits = field.data_type() == &DataType::Int64 && fits_double(footer, root);
        marked(field, [(FITS_DOUBLE, fits)])
    });
    let of_folders = folders::fields(&folders::columns(path, footer.schema.fields()));
    let of_folders = of_folders.iter().map(|field| in_folders(field.as_ref().clone()));
    shape_of(&Schema::new(own.chain(of_folders).collect::<Vec<_>>()))
}

pub fn shape_of(schema: &Schema) -> Vec<u8> {
    let writer = StreamWriter::try_new(Vec::new(), schema).expect("a Vec takes any write");
    writer.get_ref().clone()
}

fn marked<const N: usize>(field: Field, marks: [(&str, bool); N]) -> Field {
    let set = marks.into_iter().filter(|(_, is_set)| *is_set);
    field.with_metadata(set.map(|(mark, _)| (mark.into(), String::new())).collect())
}

/// Whether no file has this column of [`merge_marked`] itself.
pub fn is_in_folders(field: &Field) -> bool {
    field.metadata().contains_key(IN_FOLDERS)
}

/// `field` as a column that [`is_in_folders`].
pub fn in_folders(field: Field) -> Field {
    marked(field, [(IN_FOLDERS, true)])
}

/// `shape`, in which the columns that `earlier` shapes have only in folders can still become text.
pub fn keeping_folders<'a>(
    shape: &[u8],
    earlier: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<u8>, SchemaConflict> {
    let earlier = merge_marked(earlier).unwrap_or_default();
    let mark = |field: &FieldRef| match earlier.find(field.name()) {
        Some((_, before)) if is_in_folders(before) => in_folders(field.as_ref().clone()).into(),
        _ => field.clone(),
    };
    Ok(shape_of(&Schema::new(merge_marked([shape])?.iter().map(mark).collect::<Fields>())))
}

/// The schema that holds every value of all the shapes. Earlier shapes set order and spelling.
pub fn merge<'a>(shapes: impl IntoIterator<Item = &'a [u8]>) -> Result<Schema, SchemaConflict> {
    Ok(Schema::new(merge_marked(shapes)?.iter().map(|f| bare(f)).collect::<Fields>()))
}

/// The same columns, with the metadata that says where they come from.
pub fn merge_marked<'a>(
    shapes: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Fields, SchemaConflict> {
    let mut merged: Option<Fields> = None;
    for shape in shapes {
        if shape == UNREADABLE {
            return Err(SchemaConflict::Unreadable);
        }
        let damaged = |cause: String| FormatError::damaged("table schema", cause);
        let file = without_panic(|| try_schema_from_ipc_buffer(shape))
            .map_err(damaged)?
            .map_err(|e| damaged(e.to_string()))?;
        let table = merged.as_ref().unwrap_or(file.fields());
        merged = Some(widen::fields(table, file.fields(), "")?);
    }
    Ok(merged.unwrap_or_default())
}

/// For each of the table's fields, the file's field of that name.
///
/// Exact spellings pair up first. Letter case is ignored only where that leaves no choice.
pub fn match_fields(table: &Fields, file: &Fields) -> Vec<Option<usize>> {
    let mut unpaired: HashMap<&str, usize> =
        file.iter().enumerate().map(|(at, field)| (field.name().as_str(), at)).collect();
    let mut pairs: Vec<_> = table.iter().map(|f| unpaired.remove(f.name().as_str())).collect();
    let mut by_folded_name = HashMap::<String, (Vec<usize>, Vec<usize>)>::new();
    for (name, at) in unpaired {
        by_folded_name.entry(name.to_lowercase()).or_default().1.push(at);
    }
    for (at, field) in table.iter().enumerate().filter(|(at, _)| pairs[*at].is_none()) {
        by_folded_name.entry(field.name().to_lowercase()).or_default().0.push(at);
    }
    for (in_table, in_file) in by_folded_name.values() {
        if let ([in_table], [in_file]) = (&in_table[..], &in_file[..]) {
            pairs[*in_table] = Some(*in_file);
        }
    }
    pairs
}

/// A field without metadata at any level. Field ids and the like differ from file to file.
fn bare(field: &Field) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(|f| bare(f)).collect()),
        DataType::List(item) => DataType::List(bare(item)),
        DataType::FixedSizeList(item, len) => DataType::FixedSizeList(bare(item), *len),
        DataType::Map(entries, _) => DataType::Map(bare(entries), false),
        leaf => leaf.clone(),
    };
    let nullable = field.is_nullable() || data_type.is_null();
    Arc::new(Field::new(field.name(), data_type, nullable))
}

fn fits_double(footer: &Footer, root: usize) -> bool {
    let leaves = footer.metadata.file_metadata().schema_descr();
    let Some(leaf) = (0..leaves.num_columns()).find(|&l| leaves.get_column_root_idx(l) == root)
    else {
        return false;
    };
    let exact = |bound: Option<&i64>| bound.is_some_and(|v| v.unsigned_abs() <= 1 << 53);
    footer.metadata.row_groups().iter().all(|group| match group.column(leaf).statistics() {
        _ if group.num_rows() == 0 => true,
        Some(all) if all.null_count_opt() == Some(group.num_rows() as u64) => true,
        Some(Statistics::Int64(bounds)) => exact(bounds.min_opt()) && exact(bounds.max_opt()),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(table: &[&str], file: &[&str]) -> Vec<Option<usize>> {
        let fields = |names: &[&str]| -> Fields {
            names.iter().map(|name| Field::new(*name, DataType::Int32, true)).collect()
        };
        match_fields(&fields(table), &fields(file))
    }

    #[test]
    fn case_is_ignored_only_where_that_is_unambiguous() {
        assert_eq!(pairs(&["VendorID", "É", "x"], &["é", "vendorid"]), [Some(1), Some(0), None]);
        assert_eq!(pairs(&["a", "A"], &["A"]), [None, Some(0)]);
        assert_eq!(pairs(&["a"], &["A", "a"]), [Some(1)]);
        assert_eq!(pairs(&["Ab", "aB"], &["ab"]), [None, None]);
    }
}
