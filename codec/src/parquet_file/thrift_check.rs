//! A walk over a footer before the real parser sees it.
//!
//! That parser recurses as deep as the schema nests, copies a group's name for each column in it,
//! and does not report encrypted columns. The first two can end the process.

use super::thrift_shapes::{COLUMN_INDEX, FILE_METADATA, OFFSET_INDEX, Shape};
use super::{MAX_FOOTER_BYTES, ParquetError, corrupt};

const MAX_THRIFT_DEPTH: usize = 32;
/// A list level takes two levels of Parquet schema.
const MAX_SCHEMA_DEPTH: usize = 48;

// Type codes of Thrift's compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
pub(super) const I16: u8 = 4;
pub(super) const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
pub(super) const STRUCT: u8 = 12;

// Field ids in parquet.thrift.
const FILE_SCHEMA: i64 = 2;
const FILE_ENCRYPTION_ALGORITHM: i64 = 8;
const ELEMENT_NAME: i64 = 4;
const ELEMENT_NUM_CHILDREN: i64 = 5;

type Result<T> = std::result::Result<T, ParquetError>;

/// Checks that no list in a chunk's offset index declares more than is there.
pub fn check_offset_index(bytes: &[u8]) -> Result<()> {
    check_shape(bytes, OFFSET_INDEX)
}

/// The same for its column index.
pub fn check_column_index(bytes: &[u8]) -> Result<()> {
    check_shape(bytes, COLUMN_INDEX)
}

pub(super) fn check_shape(bytes: &[u8], shape: Shape) -> Result<()> {
    Cursor(bytes).value(STRUCT, shape, 0)
}

pub(super) fn check_footer(footer: &[u8]) -> Result<()> {
    check_shape(footer, FILE_METADATA)?;
    Cursor(footer).fields(|cursor, id, kind| match id {
        FILE_SCHEMA => cursor.schema(),
        FILE_ENCRYPTION_ALGORITHM => Err(ParquetError::Encrypted),
        _ => cursor.skip(kind, 0),
    })
}

fn malformed() -> ParquetError {
    corrupt("its footer is not valid Thrift")
}

pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl Cursor<'_> {
    fn schema(&mut self) -> Result<()> {
        let (elements, _) = self.list_header()?;
        // How many more children each open group expects, and the length of its name.
        let mut open: Vec<(i64, u64)> = Vec::new();
        let mut path_bytes = 0;
        for _ in 0..elements {
            let (mut children, mut name_bytes) = (0, 0);
            self.fields(|cursor, id, kind| match id {
                ELEMENT_NAME => cursor.text().map(|len| name_bytes = len),
                ELEMENT_NUM_CHILDREN => cursor.integer().map(|count| children = count),
                _ => cursor.skip(kind, 0),
            })?;
            if !(0..elements as i64).contains(&children) {
                return Err(malformed());
            }
            if let Some((expected, _)) = open.last_mut() {
                *expected -= 1;
            }
            open.push((children, name_bytes));
            path_bytes += open.iter().map(|(_, len)| len + size_of::<String>() as u64).sum::<u64>();
            if open.len() > MAX_SCHEMA_DEPTH {
                let cause = format!("its schema nests deeper than {MAX_SCHEMA_DEPTH} levels");
                return Err(ParquetError::Unsupported(cause));
            }
            if path_bytes > MAX_FOOTER_BYTES {
                let cause = format!("its columns' full names exceed {MAX_FOOTER_BYTES} bytes");
                return Err(ParquetError::Unsupported(cause));
            }
            while open.pop_if(|(expected, _)| *expected == 0).is_some() {}
        }
        Ok(())
    }

    pub(super) fn fields(
        &mut self,
        mut visit: impl FnMut(&mut Self, i64, u8) -> Result<()>,
    ) -> Result<()> {
        let mut id: i64 = 0;
        loop {
            let header = self.byte()?;
            if header == 0 {
                return Ok(());
            }
            id = match header >> 4 {
                0 => self.integer()?,
                step => id + i64::from(step),
            };
            // The real parser would take it for another id.
            i16::try_from(id).map_err(|_| malformed())?;
            visit(self, id, header & 15)?;
        }
    }

    pub(super) fn skip(&mut self, kind: u8, depth: usize) -> Result<()> {
        self.value(kind, Shape::Any, depth)
    }

    fn value(&mut self, kind: u8, shape: Shape, depth: usize) -> Result<()> {
        use Shape::*;
        match (kind, shape) {
            _ if depth > MAX_THRIFT_DEPTH => Err(malformed()),
            (TRUE | FALSE, Any | Flag) => Ok(()),
            (BYTE, Any | Byte) => self.advance(1),
            (I16..=I64, Any | Number) => self.varint().map(drop),
            (DOUBLE, Any | Double) => self.advance(8),
            (BINARY, Any | Text) => self.text().map(drop),
            (LIST | SET, Any | List(_)) => {
                let of_items = if let List(items) = shape { *items } else { Any };
                match (self.list_header()?, of_items) {
                    ((len, TRUE | FALSE), Flag) => self.advance(len),
                    // Parsers differ on how to pass over flags that they do not expect.
                    ((1.., TRUE | FALSE), _) => Err(malformed()),
                    ((len, kind), _) => {
                        (0..len).try_for_each(|_| self.value(kind, of_items, depth + 1))
                    }
                }
            }
            (STRUCT, Any | Fields(_)) => {
                let known = if let Fields(fields) = shape { fields } else { &[] };
                self.fields(|cursor, id, kind| {
                    let field = known.get((id - 1) as usize).copied();
                    cursor.value(kind, field.unwrap_or(Any), depth + 1)
                })
            }
            _ => Err(malformed()),
        }
    }

    /// Returns its length.
    fn text(&mut self) -> Result<u64> {
        let len = self.varint()?;
        self.advance(len).map(|()| len)
    }

    fn list_header(&mut self) -> Result<(u64, u8)> {
        let header = self.byte()?;
        let len = if header >> 4 == 15 { self.varint()? } else { (header >> 4).into() };
        if len > self.0.len() as u64 { Err(malformed()) } else { Ok((len, header & 15)) }
    }

    pub(super) fn integer(&mut self) -> Result<i64> {
        self.varint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    fn varint(&mut self) -> Result<u64> {
        prost::encoding::decode_varint(&mut self.0).map_err(|_| malformed())
    }

    fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or_else(malformed)
    }

    fn advance(&mut self, len: u64) -> Result<()> {
        self.0.split_off(..len as usize).map(drop).ok_or_else(malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_what_would_end_the_process() {
        let huge_list = [0x49, 0xfc, 0xff, 0xff, 0xff, 0xff, 0x07, 0];
        assert!(matches!(check_footer(&huge_list), Err(ParquetError::Corrupt(_))));
        assert!(matches!(check_footer(&[0x1c; 10_000]), Err(ParquetError::Corrupt(_))));

        let group_with_one_child = [0x55, 2, 0];
        let deep = [&[0x29, 0xfc, 101][..], &group_with_one_child.repeat(100), &[0, 0]].concat();
        assert!(matches!(check_footer(&deep), Err(ParquetError::Unsupported(_))));

        // The same schema as field 65538, and inside what says it is text.
        let disguised = [&[0x09, 0x84, 0x80, 0x08][..], &deep[1..]].concat();
        assert!(matches!(check_footer(&disguised), Err(ParquetError::Corrupt(_))));
        assert!(matches!(check_footer(&[0x18, 2, 0x19, 0, 0]), Err(ParquetError::Corrupt(_))));

        let long_named = [&[0x48, 0x80, 0x80, 0x40][..], &[b'n'; 1 << 20], &[0x15, 200, 1, 0]];
        let wide = [&[0x29, 0xfc, 101][..], &long_named.concat(), &[0; 101]].concat();
        assert!(check_footer(&wide).unwrap_err().to_string().contains("full names"));
    }
}
