//! A walk over a footer before the real parser sees it.
//!
//! That parser allocates what a list declares, recurses as deep as the schema nests and does not
//! report encrypted columns. The first two would end the process, which no caller can catch.

use super::{ParquetError, corrupt};

const MAX_THRIFT_DEPTH: usize = 32;
/// A list level takes two levels of Parquet schema.
const MAX_SCHEMA_DEPTH: usize = 48;

// Type codes of Thrift's compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
pub(super) const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
pub(super) const STRUCT: u8 = 12;

// Field ids in parquet.thrift.
const FILE_SCHEMA: i64 = 2;
const FILE_ENCRYPTION_ALGORITHM: i64 = 8;
const ELEMENT_NUM_CHILDREN: i64 = 5;

type Result<T> = std::result::Result<T, ParquetError>;

/// Checks that no list in a Thrift struct, such as a page index, declares more than is there.
pub fn check_thrift(bytes: &[u8]) -> Result<()> {
    Cursor(bytes).skip(STRUCT, 0)
}

pub(super) fn check_footer(footer: &[u8]) -> Result<()> {
    Cursor(footer).fields(|cursor, id, kind| match (id, kind) {
        (FILE_SCHEMA, LIST) => cursor.schema(),
        (FILE_SCHEMA, _) => Err(malformed()),
        (FILE_ENCRYPTION_ALGORITHM, _) => Err(ParquetError::Encrypted),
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
        // How many more children each open group expects.
        let mut open: Vec<i64> = Vec::new();
        for _ in 0..elements {
            let mut children = 0;
            self.fields(|cursor, id, kind| match id {
                ELEMENT_NUM_CHILDREN => cursor.integer().map(|count| children = count),
                _ => cursor.skip(kind, 0),
            })?;
            if !(0..elements as i64).contains(&children) {
                return Err(malformed());
            }
            if let Some(expected) = open.last_mut() {
                *expected -= 1;
            }
            open.push(children);
            if open.len() > MAX_SCHEMA_DEPTH {
                let cause = format!("its schema nests deeper than {MAX_SCHEMA_DEPTH} levels");
                return Err(ParquetError::Unsupported(cause));
            }
            while open.pop_if(|expected| *expected == 0).is_some() {}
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
                step => id.saturating_add(step.into()),
            };
            visit(self, id, header & 15)?;
        }
    }

    pub(super) fn skip(&mut self, kind: u8, depth: usize) -> Result<()> {
        match kind {
            _ if depth > MAX_THRIFT_DEPTH => Err(malformed()),
            TRUE | FALSE => Ok(()),
            BYTE => self.advance(1),
            I16..=I64 => self.varint().map(drop),
            DOUBLE => self.advance(8),
            BINARY => self.varint().and_then(|len| self.advance(len)),
            LIST | SET => match self.list_header()? {
                (len, TRUE | FALSE) => self.advance(len),
                (len, element) => (0..len).try_for_each(|_| self.skip(element, depth + 1)),
            },
            STRUCT => self.fields(|cursor, _, kind| cursor.skip(kind, depth + 1)),
            _ => Err(malformed()),
        }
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
    }
}
