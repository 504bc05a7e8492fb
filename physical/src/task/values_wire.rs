//! A column's selected values on the wire, in the shortest of three forms: keys into a dictionary
//! that is sent once, packed distances from a run's least value, or Arrow's own.

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, UInt32Array, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::{TakeOptions, take};
use arrow::datatypes::{ArrowNativeTypeOp, DataType, UInt32Type};
use bytes::Bytes;
use datafusion::common::Result;
use facstore_codec::ipc::{decode_array, encode_array};
use facstore_codec::{RowMask, bit_pack};
use prost::Message;

use crate::column::{Column, MAX_BATCH_ROWS, Source, Values, is_whole_number};
use crate::malformed;

#[derive(PartialEq, Message)]
pub(super) struct WireValues {
    /// An Arrow stream.
    #[prost(bytes = "bytes", optional, tag = "1")]
    dictionary: Option<Bytes>,
    #[prost(message, repeated, tag = "2")]
    runs: Vec<Run>,
}

#[derive(PartialEq, Message)]
struct Run {
    #[prost(uint32, tag = "1")]
    rows: u32,
    /// An Arrow stream, or numbers of `width` bits.
    #[prost(bytes = "bytes", tag = "2")]
    data: Bytes,
    #[prost(uint32, optional, tag = "3")]
    width: Option<u32>,
    /// The value that the numbers count from, unless they are keys.
    #[prost(bytes = "bytes", tag = "4")]
    base: Bytes,
    /// A bit for each row, or empty without NULLs.
    #[prost(bytes = "bytes", tag = "5")]
    valid: Bytes,
}

/// Calls `$function` with the signed integer that is as wide as `$data_type`.
macro_rules! by_width {
    ($data_type:expr, $function:ident($($argument:expr),*)) => {
        match $data_type.primitive_width().filter(|_| is_whole_number($data_type)) {
            Some(1) => $function::<i8>($($argument),*),
            Some(2) => $function::<i16>($($argument),*),
            Some(4) => $function::<i32>($($argument),*),
            Some(8) => $function::<i64>($($argument),*),
            Some(16) => $function::<i128>($($argument),*),
            _ => None,
        }
    };
}

/// About what `count` values take.
pub(super) fn sent_bytes(column: &Column, source: &Source, count: usize) -> u64 {
    column.plain_bytes(count).min(source.bytes_as_keys(column, count).unwrap_or(u64::MAX))
}

impl WireValues {
    /// `None` if that takes more than `most` bytes.
    pub(super) fn new(
        (column, source): (&Column, &Source),
        rows: &RowMask,
        most: u64,
    ) -> Result<Option<Self>> {
        let prefers_keys =
            sent_bytes(column, source, rows.count()) < column.plain_bytes(rows.count());
        let (dictionary, values) =
            match prefers_keys.then(|| source.keys(rows)).transpose()?.flatten() {
                Some((dictionary, keys)) => (Some(dictionary), keys),
                None => (None, source.values(0, rows)?),
            };
        let key_width =
            dictionary.as_ref().map(|d| bit_pack::width_of(d.len().saturating_sub(1) as u32));
        let (mut values, mut runs, mut left, mut bytes) = ([values], Vec::new(), rows.count(), 0);
        while left > 0 && bytes <= most {
            let (len, mut arrays) = Values::take_aligned(&mut values, left)?;
            let run = Run::new(arrays.swap_remove(0), key_width)?;
            (left, bytes) = (left - len, bytes + run.data.len() as u64);
            runs.push(run);
        }
        let dictionary = dictionary.map(encode_array).transpose()?;
        Ok((bytes <= most).then_some(Self { dictionary, runs }))
    }

    /// Checks that there are `count` rows. Each run is decoded, and checked, as it is taken.
    pub(super) fn into_values(self, data_type: &DataType, count: usize) -> Result<Values> {
        let lengths = self.runs.iter().map(|run| run.rows as usize);
        if lengths.clone().sum::<usize>() != count || lengths.max() > Some(MAX_BATCH_ROWS) {
            return Err(malformed("the wrong number of values"));
        }
        let dictionary = self.dictionary.map(decode_array).transpose()?;
        let data_type = data_type.clone();
        Ok(Values::new(self.runs.into_iter().map(move |run| {
            let rows = run.rows as usize;
            let array = run.decode(&data_type, dictionary.as_ref())?;
            let fits = array.len() == rows && *array.data_type() == data_type;
            if fits { Ok(array) } else { Err(malformed("values of the wrong type or number")) }
        })))
    }
}

impl Run {
    /// With a `key_width`, the array is keys.
    fn new(array: ArrayRef, key_width: Option<usize>) -> Result<Self> {
        if let Some(width) = key_width {
            return Ok(Self::packed(
                array.as_primitive::<UInt32Type>().values(),
                width,
                array.nulls(),
            ));
        }
        match by_width!(array.data_type(), distances(&array.to_data())) {
            Some(run) => Ok(run),
            None => {
                Ok(Self { rows: array.len() as u32, data: encode_array(array)?, ..Self::default() })
            }
        }
    }

    fn packed(numbers: &[u32], width: usize, nulls: Option<&NullBuffer>) -> Self {
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        Self {
            rows: numbers.len() as u32,
            data: bit_pack::pack(numbers, width).into(),
            width: Some(width as u32),
            base: Bytes::new(),
            valid: nulls.map(|nulls| nulls.inner().sliced().to_vec().into()).unwrap_or_default(),
        }
    }

    fn decode(self, data_type: &DataType, dictionary: Option<&ArrayRef>) -> Result<ArrayRef> {
        let Some(width) = self.width else { return Ok(decode_array(self.data)?) };
        let (rows, mut numbers) = (self.rows as usize, Vec::new());
        bit_pack::unpack(&self.data, width as usize, rows, &mut numbers).map_err(malformed)?;
        let nulls = match self.valid.len() {
            0 => None,
            len if len * 8 >= rows => Some(BooleanBuffer::new(self.valid.into(), 0, rows).into()),
            _ => return Err(malformed("too few validity bits")),
        };
        if let Some(dictionary) = dictionary {
            let keys = UInt32Array::new(numbers.into(), nulls);
            return Ok(take(dictionary, &keys, Some(TakeOptions { check_bounds: true }))?);
        }
        let values = by_width!(data_type, from_distances(&self.base, &numbers));
        let values = values.ok_or_else(|| malformed("packed values of another type"))?;
        let data = ArrayData::builder(data_type.clone()).len(rows).add_buffer(values).nulls(nulls);
        Ok(make_array(data.build()?))
    }
}

/// `None` if the values lie further apart than 32 bits count.
fn distances<T: ArrowNativeTypeOp + Ord>(data: &ArrayData) -> Option<Run> {
    let values = &data.buffer::<T>(0)[..data.len()];
    let first = *values.first()?;
    let widen = |(least, most): (T, T), &value: &T| (least.min(value), most.max(value));
    let (least, most) = match data.nulls() {
        None => values.iter().fold((first, first), widen),
        Some(nulls) => {
            let first = values[nulls.valid_indices().next()?];
            nulls.valid_indices().map(|at| &values[at]).fold((first, first), widen)
        }
    };
    let spread = u32::try_from(most.sub_checked(least).ok()?.to_usize()?).ok()?;
    // What lies under a NULL may be anything, so it is cut to size.
    let distance = |value: &T| (value.sub_wrapping(least).as_usize() as u32).min(spread);
    let numbers: Vec<u32> = values.iter().map(distance).collect();
    let run = Run::packed(&numbers, bit_pack::width_of(spread), data.nulls());
    Some(Run { base: Buffer::from_slice_ref([least]).to_vec().into(), ..run })
}

fn from_distances<T: ArrowNativeTypeOp>(base: &[u8], numbers: &[u32]) -> Option<Buffer> {
    let aligned = (base.len() == size_of::<T>()).then(|| Buffer::from_slice_ref(base))?;
    let base = aligned.typed_data::<T>()[0];
    let value = |&number: &u32| base.add_wrapping(T::usize_as(number as usize));
    Some(Buffer::from_vec(numbers.iter().map(value).collect::<Vec<T>>()))
}
