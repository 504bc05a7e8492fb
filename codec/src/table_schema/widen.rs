//! The narrowest type that holds the values of two types exactly.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Field, FieldRef, Fields,
};

use super::{FITS_DOUBLE, IN_FOLDERS, SchemaConflict, is_in_folders, marked, match_fields};

type Result<T> = std::result::Result<T, SchemaConflict>;

/// The table's fields, widened, then the file's new ones. What either side lacks is nullable.
pub(super) fn fields(table: &Fields, file: &Fields, parent: &str) -> Result<Fields> {
    let mut names = HashSet::new();
    if let Some(twice) = file.iter().find(|field| !names.insert(field.name())) {
        return Err(SchemaConflict::Duplicate(format!("{parent}{}", twice.name())));
    }
    let optional = |field: &FieldRef| Arc::new(field.as_ref().clone().with_nullable(true));
    let pairs = match_fields(table, file);
    let mut merged = Vec::new();
    for (ours, theirs) in table.iter().zip(&pairs) {
        merged.push(match theirs {
            Some(at) => field(ours, &file[*at], &format!("{parent}{}", ours.name()))?,
            None => optional(ours),
        });
    }
    let paired: HashSet<usize> = pairs.into_iter().flatten().collect();
    merged.extend((0..file.len()).filter(|at| !paired.contains(at)).map(|at| optional(&file[at])));
    Ok(merged.into())
}

fn field(table: &Field, file: &Field, path: &str) -> Result<FieldRef> {
    use DataType::*;
    let conflict = || SchemaConflict::Types {
        column: path.to_owned(),
        table: table.data_type().clone(),
        file: file.data_type().clone(),
    };
    let exact_in_double = fits_double(table) && fits_double(file);
    let data_type = match (table.data_type(), file.data_type()) {
        (Struct(a), Struct(b)) => Struct(fields(a, b, &format!("{path}."))?),
        (FixedSizeList(a, n), FixedSizeList(b, m)) if n == m => {
            FixedSizeList(field(a, b, &format!("{path}[]"))?, *n)
        }
        (List(a) | FixedSizeList(a, _), List(b) | FixedSizeList(b, _)) => {
            List(field(a, b, &format!("{path}[]"))?)
        }
        // Writers name a map's key and value as they like, so these pair up by position.
        (Map(ours, _), Map(theirs, _)) => match (ours.data_type(), theirs.data_type()) {
            (Struct(a), Struct(b)) => {
                let both =
                    a.iter().zip(b).map(|(a, b)| field(a, b, &format!("{path}.{}", a.name())));
                let entry = Struct(both.collect::<Result<_>>()?);
                Map(Arc::new(ours.as_ref().clone().with_data_type(entry)), false)
            }
            _ => return Err(conflict()),
        },
        (a, b) => {
            let is_text = |side: &Field| is_in_folders(side) || side.data_type() == &Utf8;
            let as_text = (is_text(table) && is_text(file)).then_some(Utf8);
            leaf(a, b, exact_in_double).or(as_text).ok_or_else(conflict)?
        }
    };
    let in_folders = is_in_folders(table) && is_in_folders(file);
    let merged = Field::new(table.name(), data_type, table.is_nullable() || file.is_nullable());
    Ok(Arc::new(marked(merged, [(FITS_DOUBLE, exact_in_double), (IN_FOLDERS, in_folders)])))
}

fn fits_double(field: &Field) -> bool {
    !matches!(field.data_type(), DataType::Int64 | DataType::UInt64)
        || field.metadata().contains_key(FITS_DOUBLE)
}

fn leaf(a: &DataType, b: &DataType, exact_in_double: bool) -> Option<DataType> {
    use DataType::*;
    let wider = || if a.primitive_width() >= b.primitive_width() { a.clone() } else { b.clone() };
    let is_number = |t: &DataType| t.is_integer() || t.is_floating();
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        _ if a.is_floating() && b.is_floating() => wider(),
        _ if a.is_integer() && b.is_integer() => {
            if a.is_signed_integer() == b.is_signed_integer() {
                return Some(wider());
            }
            let signed_width = |t: &DataType| {
                t.primitive_width().map(|w| if t.is_signed_integer() { w } else { 2 * w })
            };
            let width = signed_width(a).max(signed_width(b));
            [Int16, Int32, Int64].into_iter().find(|t| t.primitive_width() == width)?
        }
        _ if is_number(a) && is_number(b) && exact_in_double => Float64,
        (Decimal128(p, s) | Decimal256(p, s), Decimal128(q, t) | Decimal256(q, t)) => {
            let scale = *s.max(t);
            let whole = (i16::from(*p) - i16::from(*s)).max(i16::from(*q) - i16::from(*t));
            match u8::try_from(whole + i16::from(scale)).ok()? {
                digits @ ..=DECIMAL128_MAX_PRECISION => Decimal128(digits, scale),
                digits @ ..=DECIMAL256_MAX_PRECISION => Decimal256(digits, scale),
                _ => return None,
            }
        }
        // Two zones label the same instants, but a time without a zone is no instant at all.
        (Timestamp(u, zone), Timestamp(v, other)) if zone.is_some() == other.is_some() => {
            Timestamp(*u.max(v), zone.clone())
        }
        (Time32(u) | Time64(u), Time32(v) | Time64(v)) => if u >= v { a } else { b }.clone(),
        (Duration(u), Duration(v)) => Duration(*u.max(v)),
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Binary | FixedSizeBinary(_), Binary | FixedSizeBinary(_)) => Binary,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn widened(a: &str, b: &str) -> std::result::Result<DataType, String> {
        let column = |text: &str| Field::new("c", text.parse().unwrap(), true);
        let merged = field(&column(a), &column(b), "c").map_err(|e| e.to_string())?;
        Ok(merged.data_type().clone())
    }

    #[test]
    fn widens_only_without_loss() {
        let cases = [
            ("Int32", "Int64", Some("Int64")),
            ("UInt8", "Int8", Some("Int16")),
            ("UInt32", "Int16", Some("Int64")),
            ("UInt8", "Int32", Some("Int32")),
            ("UInt64", "Int8", None),
            ("Float32", "Float64", Some("Float64")),
            ("Int32", "Float32", Some("Float64")),
            ("Int64", "Float64", None),
            ("Null", "Utf8", Some("Utf8")),
            ("Int32", "Utf8", None),
            ("Decimal128(10, 2)", "Decimal128(6, 4)", Some("Decimal128(12, 4)")),
            ("Decimal128(38, 0)", "Decimal128(6, 4)", Some("Decimal256(42, 4)")),
            ("Timestamp(ms)", "Timestamp(ns)", Some("Timestamp(ns)")),
            ("Timestamp(ms)", "Timestamp(ms, \"UTC\")", None),
            ("List(Int32)", "List(Int64)", Some("List(Int64)")),
        ];
        for (a, b, expected) in cases {
            let expected = expected.map(|text| text.parse().unwrap());
            assert_eq!(widened(a, b).ok(), expected, "{a} and {b}");
            assert_eq!(widened(b, a).ok(), expected, "{b} and {a}");
        }
    }

    #[test]
    fn a_conflict_names_the_nested_column_and_both_types() {
        assert_eq!(
            widened("Struct(\"a\": List(Int32))", "Struct(\"A\": List(Utf8))").unwrap_err(),
            "column \"c.a[]\" is Int32 in the table and Utf8 in this file"
        );
    }
}
