//! Arrow's stream format, read without trusting the sizes that it declares.

use std::io::Read;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{CompressionType, MetadataVersion, root_as_message};
use bytes::Bytes;

use crate::parquet_file::without_panic;

/// A column of NULLs takes no bytes, whatever its length.
const MAX_VALUES: i64 = 1 << 27;
const MAX_DECOMPRESSED_BYTES: u64 = 256 << 20;
const ALIGNMENT: usize = 8;
const CONTINUATION: &[u8] = &[0xff; 4];

type Result<T> = std::result::Result<T, ArrowError>;

fn malformed(cause: impl std::fmt::Display) -> ArrowError {
    ArrowError::IpcError(format!("malformed Arrow data: {cause}"))
}

/// Refuses a message that would make Arrow's decoder allocate without bound.
pub fn check_message(header: &[u8], body: &[u8]) -> Result<()> {
    let message = root_as_message(header).map_err(malformed)?;
    let of_dictionary = message.header_as_dictionary_batch().and_then(|entries| entries.data());
    let Some(batch) = message.header_as_record_batch().or(of_dictionary) else { return Ok(()) };
    let mut lengths = batch.nodes().into_iter().flatten().map(|node| node.length());
    let is_over = |len| !(0..=MAX_VALUES).contains(&len);
    if is_over(batch.length()) || lengths.any(is_over) {
        return Err(malformed(format!("a batch may have {MAX_VALUES} values in a column")));
    }
    let Some(compression) = batch.compression() else { return Ok(()) };
    let mut room = MAX_DECOMPRESSED_BYTES;
    for buffer in batch.buffers().into_iter().flatten().filter(|buffer| buffer.length() != 0) {
        let stored = body.get(buffer.offset() as usize..);
        let stored = stored.and_then(|rest| rest.get(..buffer.length() as usize));
        let (declared, packed) = stored
            .and_then(<[u8]>::split_first_chunk)
            .ok_or_else(|| malformed("it is cut short"))?;
        // Less than zero stands for a buffer that is not compressed.
        let declared = i64::from_le_bytes(*declared).max(0) as u64;
        room = room.checked_sub(declared).ok_or_else(|| {
            malformed(format!("a batch may decompress to {MAX_DECOMPRESSED_BYTES} bytes"))
        })?;
        // Arrow reads such a frame to its end, however far past its declared size that is.
        if compression.codec() == CompressionType::LZ4_FRAME && declared > 0 {
            let mut plain = lz4_flex::frame::FrameDecoder::new(packed).take(declared + 1);
            if std::io::copy(&mut plain, &mut std::io::sink())? > declared {
                return Err(malformed("a buffer is longer than it declares"));
            }
        }
    }
    Ok(())
}

pub fn decode_batches(stream: Bytes) -> Result<Vec<RecordBatch>> {
    let cut = || malformed("it is cut short");
    let mut rest = &stream[..];
    while !rest.is_empty() {
        let sized = rest.strip_prefix(CONTINUATION).and_then(<[u8]>::split_first_chunk);
        let (len, after) = sized.ok_or_else(cut)?;
        let (header, after) =
            after.split_at_checked(u32::from_le_bytes(*len) as usize).ok_or_else(cut)?;
        if header.is_empty() {
            break;
        }
        let body_bytes = root_as_message(header).map_err(malformed)?.bodyLength() as usize;
        let (body, after) = after.split_at_checked(body_bytes).ok_or_else(cut)?;
        check_message(header, body)?;
        rest = after;
    }
    // Arrow realigns most buffers itself, but not those of a union, which drivers bind.
    let is_aligned = stream.as_ptr().addr().is_multiple_of(ALIGNMENT);
    let mut rest = if is_aligned { Buffer::from(stream) } else { Buffer::from(&stream[..]) };
    let mut decoder = StreamDecoder::new();
    without_panic(|| std::iter::from_fn(|| decoder.decode(&mut rest).transpose()).collect())
        .map_err(malformed)?
}

/// Without batches, no bytes.
pub fn encode_batches(batches: &[RecordBatch]) -> Result<Bytes> {
    let Some(first) = batches.first() else { return Ok(Bytes::new()) };
    let columns = batches.iter().flat_map(RecordBatch::columns);
    let bytes: usize = columns.filter_map(|c| c.to_data().get_slice_memory_size().ok()).sum();
    let room = Vec::with_capacity(bytes * 33 / 32 + 1024);
    let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(room, &first.schema(), options)?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?.into())
}

pub fn encode_array(array: ArrayRef) -> Result<Bytes> {
    encode_batches(&[RecordBatch::try_from_iter_with_nullable([("", array, true)])?])
}

pub fn decode_array(stream: Bytes) -> Result<ArrayRef> {
    match &decode_batches(stream)?[..] {
        [batch] if batch.num_columns() == 1 => Ok(batch.column(0).clone()),
        _ => Err(malformed("not one array")),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Array, UnionBuilder};
    use arrow::datatypes::Int64Type;

    use super::*;

    #[test]
    fn a_union_is_decoded_at_any_address() {
        let mut builder = UnionBuilder::new_dense();
        builder.append::<Int64Type>("number", 7).unwrap();
        let union = std::sync::Arc::new(builder.build().unwrap());
        let stream = encode_array(union.clone()).unwrap();
        for shift in 0..ALIGNMENT {
            let shifted = Bytes::from([&vec![0; shift], &stream[..]].concat()).slice(shift..);
            assert_eq!(decode_array(shifted).unwrap().to_data(), union.to_data());
        }
    }
}
