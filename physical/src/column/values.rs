//! A column's values as a sequence of arrays, wherever they come from.

use std::sync::{Mutex, PoisonError};

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};

use super::MAX_BATCH_ROWS;

pub(crate) struct Values {
    /// Never locked. It only makes a decoder, which is not `Sync`, fit to sit beside an await.
    arrays: Mutex<Box<dyn Iterator<Item = Result<ArrayRef>> + Send>>,
    current: Option<ArrayRef>,
}

impl Values {
    pub(crate) fn new(arrays: impl Iterator<Item = Result<ArrayRef>> + Send + 'static) -> Self {
        Self { arrays: Mutex::new(Box::new(arrays)), current: None }
    }

    pub(crate) fn of(arrays: Vec<ArrayRef>) -> Self {
        Self::new(arrays.into_iter().map(Ok))
    }

    /// Endless NULLs, for a column that a file lacks.
    pub(crate) fn nulls(data_type: &DataType) -> Self {
        Self::new(std::iter::repeat(new_null_array(data_type, MAX_BATCH_ROWS)).map(Ok))
    }

    /// The next rows of all `columns`, at least one and at most `most`. Their sources cut arrays at
    /// different rows, so this stops at the nearest cut. Returns the count too.
    pub(crate) fn take_aligned(
        columns: &mut [Self],
        most: usize,
    ) -> Result<(usize, Vec<ArrayRef>)> {
        let mut rows = most.min(MAX_BATCH_ROWS);
        for column in columns.iter_mut() {
            rows = rows.min(column.peek()?.len());
        }
        let take = |column: &mut Self| {
            let array = column.peek()?;
            let (head, tail) = (array.slice(0, rows), array.slice(rows, array.len() - rows));
            column.current = Some(tail);
            Ok(head)
        };
        Ok((rows, columns.iter_mut().map(take).collect::<Result<_>>()?))
    }

    /// Running out is an error: a short column must never pass for a short table.
    fn peek(&mut self) -> Result<&ArrayRef> {
        while self.current.as_ref().is_none_or(|array| array.is_empty()) {
            match self.arrays.get_mut().unwrap_or_else(PoisonError::into_inner).next() {
                Some(array) => self.current = Some(array?),
                None => return exec_err!("a column chunk holds fewer rows than its footer says"),
            }
        }
        Ok(self.current.as_ref().expect("just filled"))
    }
}

/// The bytes of an array's own rows, not of the buffers that it may be a slice of.
pub(crate) fn array_bytes(array: &ArrayRef) -> u64 {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
        as u64
}
