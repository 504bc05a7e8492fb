//! A column's values as a sequence of arrays, wherever they come from.

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_codec::parquet_file::fixed_bytes;
use parking_lot::Mutex;

use super::{MAX_BATCH_ROWS, batch_rows};

pub(crate) struct Values {
    /// Never locked. It only makes a decoder, which is not `Sync`, fit to sit beside an await.
    arrays: Mutex<Box<dyn Iterator<Item = Result<ArrayRef>> + Send>>,
    current: Option<ArrayRef>,
}

impl Values {
    pub(crate) fn new(arrays: impl Iterator<Item = Result<ArrayRef>> + Send + 'static) -> Self {
        Self { arrays: Mutex::new(Box::new(arrays)), current: None }
    }

    /// Keeps `guard` for as long as the values last.
    pub(crate) fn holding(self, guard: impl Send + 'static) -> Self {
        let arrays = self.arrays.into_inner();
        let guarded = arrays.inspect(move |_| {
            let _held = &guard;
        });
        Self { current: self.current, ..Self::new(guarded) }
    }

    /// The one row of `value` without end, for a column that a file lacks.
    pub(crate) fn constant(value: &ArrayRef) -> Self {
        let rows = batch_rows(fixed_bytes(value.data_type()) as f64);
        match take(value, &UInt32Array::from_value(0, rows), None) {
            Ok(repeated) => Self::new(std::iter::repeat(repeated).map(Ok)),
            Err(error) => Self::new(std::iter::once(Err(error.into()))),
        }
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
            match self.arrays.get_mut().next() {
                Some(array) => self.current = Some(array?),
                None => return exec_err!("a column chunk holds fewer rows than its footer says"),
            }
        }
        Ok(self.current.as_ref().expect("just filled"))
    }
}

/// Some rows of a row group, still to be decoded as they are taken.
#[derive(Default)]
pub(crate) struct Rows {
    pub(crate) count: usize,
    pub(crate) columns: Vec<Values>,
}

impl Rows {
    pub(crate) fn into_stream(mut self, schema: SchemaRef) -> SendableRecordBatchStream {
        let of_batches = schema.clone();
        let batches = std::iter::from_fn(move || {
            let left = Some(std::mem::take(&mut self.count)).filter(|&left| left > 0)?;
            Some(Values::take_aligned(&mut self.columns, left).and_then(|(count, columns)| {
                self.count = left - count;
                let options = RecordBatchOptions::new().with_row_count(Some(count));
                Ok(RecordBatch::try_new_with_options(of_batches.clone(), columns, &options)?)
            }))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, futures::stream::iter(batches)))
    }
}

/// The bytes of an array's own rows, not of the buffers that it may be a slice of.
pub(crate) fn array_bytes(array: &ArrayRef) -> u64 {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
        as u64
}
