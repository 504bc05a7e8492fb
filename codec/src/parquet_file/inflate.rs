//! Decompressing a page no further than it declares.
//!
//! The `parquet` crate reads a gzip, Brotli or framed LZ4 stream to its end, however long that is.

use std::io::Read;

use parquet::basic::CompressionCodec;
use parquet::column::page::Page;

const BROTLI_INPUT_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("inflates past the {0} bytes that it declares")]
pub(super) struct Overrun(usize);

/// Whether the library's decompression of a page is not bounded by the size that it declares.
pub fn may_overrun(codec: CompressionCodec) -> bool {
    matches!(codec, CompressionCodec::GZIP | CompressionCodec::BROTLI | CompressionCodec::LZ4)
}

/// `page` still has its stored bytes. `None` leaves it to the library, which is then safe: the
/// stream fails or ends early, as LZ4 in Hadoop's framing does here.
pub(super) fn inflate(
    mut page: Page,
    codec: CompressionCodec,
    declared_bytes: usize,
) -> Result<Option<Page>, Overrun> {
    let (buffer, level_bytes) = match &mut page {
        Page::DataPageV2 { is_compressed: false, .. } => return Ok(None),
        Page::DataPageV2 { buf, rep_levels_byte_len, def_levels_byte_len, .. } => {
            (buf, *rep_levels_byte_len as usize + *def_levels_byte_len as usize)
        }
        Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. } => (buf, 0),
    };
    let parts = buffer.split_at_checked(level_bytes).filter(|_| level_bytes < declared_bytes);
    let Some((levels, body)) = parts else { return Ok(None) };
    let stream: Box<dyn Read> = match codec {
        CompressionCodec::GZIP => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
        CompressionCodec::BROTLI => Box::new(brotli::Decompressor::new(body, BROTLI_INPUT_BYTES)),
        CompressionCodec::LZ4 => Box::new(lz4_flex::frame::FrameDecoder::new(body)),
        _ => return Ok(None),
    };
    let mut plain = Vec::with_capacity(declared_bytes + 1);
    plain.extend_from_slice(levels);
    let read = stream.take((declared_bytes + 1 - level_bytes) as u64).read_to_end(&mut plain);
    if plain.len() > declared_bytes {
        return Err(Overrun(declared_bytes));
    }
    if read.is_err() || plain.len() < declared_bytes {
        return Ok(None);
    }
    *buffer = plain.into();
    Ok(Some(page))
}
