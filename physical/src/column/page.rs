//! Decoding one page of a flat column.
//!
//! The `parquet` crate decompresses, and decodes whatever is not a dictionary's keys, so that types
//! come out as its own reader gives them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, new_empty_array, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Fields};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use facstore_codec::parquet_file::decompress_page;
use facstore_codec::{bit_pack, table_schema};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{CompressionCodec, Encoding, Type as PhysicalType};
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::{FileMetaData, ParquetMetaData, RowGroupMetaData};

use super::ColumnType;

/// A decoded page.
#[derive(Clone, Debug)]
pub(super) enum Piece {
    /// A NULL row has the key 0.
    Keys(Keys, Option<NullBuffer>),
    Values(ArrayRef),
}

/// Positions in a dictionary, all checked, in the least room that it allows.
#[derive(Clone, Debug)]
pub(super) enum Keys {
    Tiny(ScalarBuffer<u8>),
    Short(ScalarBuffer<u16>),
    Long(ScalarBuffer<u32>),
}

/// Evaluates `$body` with `$slice` as the keys in their own type.
macro_rules! with_keys {
    ($keys:expr, $slice:ident => $body:expr) => {
        match $keys {
            Keys::Tiny($slice) => $body,
            Keys::Short($slice) => $body,
            Keys::Long($slice) => $body,
        }
    };
}
pub(super) use with_keys;

impl Keys {
    pub(super) fn bytes_each(entries: usize) -> usize {
        match entries {
            ..=0x100 => 1,
            0x101..=0x1_0000 => 2,
            _ => 4,
        }
    }

    fn new(keys: Vec<u32>, entries: usize) -> Self {
        match Self::bytes_each(entries) {
            1 => Self::Tiny(keys.iter().map(|&key| key as u8).collect::<Vec<_>>().into()),
            2 => Self::Short(keys.iter().map(|&key| key as u16).collect::<Vec<_>>().into()),
            _ => Self::Long(keys.into()),
        }
    }
}

#[derive(Debug)]
pub(super) struct PageDecoder {
    pub(super) kind: Arc<ColumnType>,
    codec: CompressionCodec,
    levels: FieldLevels,
}

fn damaged(cause: &str) -> DataFusionError {
    exec_datafusion_err!("{cause}")
}

impl PageDecoder {
    pub(super) fn new(kind: Arc<ColumnType>, codec: CompressionCodec) -> Result<Self> {
        let hint = Fields::from([kind.decoded.clone()]);
        let levels =
            parquet_to_arrow_field_levels(&kind.parquet, ProjectionMask::all(), Some(&hint))?;
        Ok(Self { kind, codec, levels })
    }

    pub(super) fn is_optional(&self) -> bool {
        self.kind.parquet.column(0).max_def_level() > 0
    }

    /// A dictionary is laid out as a plain page without NULLs, so it is decoded as one.
    pub(super) fn dictionary(&self, stored: Bytes, entries: usize) -> Result<ArrayRef> {
        let Page::DictionaryPage { buf, num_values, encoding, .. } =
            self.decompress(stored, entries)?
        else {
            return Err(damaged("its dictionary is not one"));
        };
        if !matches!(
            encoding,
            Encoding::PLAIN | Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY
        ) {
            return Err(damaged("its dictionary has an unknown encoding"));
        }
        if let Some(decimals) = self.decimals(&buf, num_values as usize) {
            return self.conform(&decimals);
        }
        let mut levels = Vec::new();
        if self.is_optional() {
            prost::encoding::encode_varint(u64::from(num_values) << 1, &mut levels);
            levels.push(1);
        }
        self.by_library(Page::DataPageV2 {
            buf: [&levels[..], &buf].concat().into(),
            num_values,
            encoding: Encoding::PLAIN,
            num_nulls: 0,
            num_rows: num_values,
            def_levels_byte_len: levels.len() as u32,
            rep_levels_byte_len: 0,
            is_compressed: false,
            statistics: None,
        })
    }

    /// `entries` is the length of the chunk's dictionary.
    pub(super) fn data(&self, stored: Bytes, rows: usize, entries: usize) -> Result<Piece> {
        let page = self.decompress(stored, rows)?;
        match page.encoding() {
            Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY => {
                let (nulls, body) = self.split(&page)?;
                return self.keys(body, nulls, rows, entries);
            }
            Encoding::PLAIN if self.kind.decoded.data_type().is_decimal() => {
                if let (None, body) = self.split(&page)?
                    && let Some(decimals) = self.decimals(body, rows)
                {
                    return self.conform(&decimals).map(Piece::Values);
                }
            }
            _ => {}
        }
        self.by_library(page).map(Piece::Values)
    }

    fn keys(
        &self,
        body: &[u8],
        nulls: Option<NullBuffer>,
        rows: usize,
        entries: usize,
    ) -> Result<Piece> {
        let present = rows - nulls.as_ref().map_or(0, NullBuffer::null_count);
        if present == 0 {
            return Ok(Piece::Values(new_null_array(self.kind.table.data_type(), rows)));
        }
        let (&width, runs) = body.split_first().ok_or_else(|| damaged("a page is empty"))?;
        let mut keys = unpack(runs, width.into(), present)?;
        if keys.iter().fold(0, |most, &key| key.max(most)) as usize >= entries {
            return Err(damaged("a key is outside its dictionary"));
        }
        if let Some(nulls) = &nulls {
            let mut spread = vec![0; rows];
            nulls.valid_indices().zip(&keys).for_each(|(row, &key)| spread[row] = key);
            keys = spread;
        }
        Ok(Piece::Keys(Keys::new(keys, entries), nulls))
    }

    /// A data page's NULLs, if it has any, and the bytes of its other values.
    fn split<'a>(&self, page: &'a Page) -> Result<(Option<NullBuffer>, &'a [u8])> {
        let (rows, bytes) = (page.num_values() as usize, &page.buffer()[..]);
        let parts = match page {
            Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, .. } => bytes
                .get(*rep_levels_byte_len as usize..)
                .and_then(|rest| rest.split_at_checked(*def_levels_byte_len as usize)),
            _ if self.is_optional() => bytes
                .split_first_chunk()
                .and_then(|(len, rest)| rest.split_at_checked(u32::from_le_bytes(*len) as usize)),
            _ => Some((&[][..], bytes)),
        };
        let (levels, body) = parts.ok_or_else(|| damaged("a page is cut short"))?;
        let mut first_run = levels;
        let is_one_run = prost::encoding::decode_varint(&mut first_run) == Ok((rows as u64) << 1);
        if !self.is_optional() || (is_one_run && first_run.first() == Some(&1)) {
            return Ok((None, body));
        }
        let levels = unpack(levels, 1, rows)?;
        let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| levels[row] == 1));
        Ok(((nulls.null_count() > 0).then_some(nulls), body))
    }

    /// Plain decimals of a fixed length, which the library widens one call at a time.
    fn decimals(&self, bytes: &[u8], count: usize) -> Option<ArrayRef> {
        fn widen<const LEN: usize>(bytes: &[u8]) -> Vec<i128> {
            let one = |value: &[u8; LEN]| {
                let mut padded = [0; 16];
                padded[..LEN].copy_from_slice(value);
                i128::from_be_bytes(padded) >> (128 - 8 * LEN)
            };
            // A short one is cut from the word that starts with it, where there is a whole word.
            if LEN <= 8 && bytes.len() >= 8 {
                let word = |window: &[u8]| i64::from_be_bytes(window.try_into().expect("8 bytes"));
                let cut = |window| i128::from(word(window) >> 64usize.saturating_sub(8 * LEN));
                let mut values = Vec::with_capacity(bytes.len() / LEN);
                values.extend(
                    (0..(bytes.len() - 8) / LEN + 1).map(|at| cut(&bytes[at * LEN..][..8])),
                );
                values.extend(bytes[values.len() * LEN..].as_chunks().0.iter().map(one));
                return values;
            }
            bytes.as_chunks().0.iter().map(one).collect()
        }
        let (column, data_type) = (self.kind.parquet.column(0), self.kind.decoded.data_type());
        let (DataType::Decimal128(..), PhysicalType::FIXED_LEN_BYTE_ARRAY) =
            (data_type, column.physical_type())
        else {
            return None;
        };
        macro_rules! by_length {
            ($($len:literal)*) => {
                match column.type_length() {
                    $($len => widen::<$len>(bytes.get(..count * $len)?),)*
                    _ => return None,
                }
            };
        }
        let values = by_length!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
        Some(Arc::new(Decimal128Array::from(values).with_data_type(data_type.clone())))
    }

    fn decompress(&self, stored: Bytes, values: usize) -> Result<Page> {
        let page = decompress_page(stored, self.kind.parquet.column(0), self.codec)
            .map_err(|error| damaged(&error.to_string()))?;
        if page.num_values() as usize == values {
            Ok(page)
        } else {
            Err(damaged("a page has two lengths"))
        }
    }

    fn by_library(&self, page: Page) -> Result<ArrayRef> {
        let rows = page.num_values() as usize;
        if rows == 0 {
            return Ok(new_empty_array(self.kind.table.data_type()));
        }
        let file = FileMetaData::new(1, 0, None, None, self.kind.parquet.clone(), None);
        let source = FileOfOnePage { page, metadata: ParquetMetaData::new(file, Vec::new()) };
        let mut reader =
            ParquetRecordBatchReader::try_new_with_row_groups(&self.levels, &source, rows, None)?;
        match reader.next().transpose()? {
            Some(batch) if batch.num_rows() == rows => self.conform(batch.column(0)),
            _ => Err(damaged("a page holds fewer values than its header says")),
        }
    }

    fn conform(&self, array: &ArrayRef) -> Result<ArrayRef> {
        Ok(table_schema::conform(array, self.kind.table.data_type())?)
    }
}

fn unpack(runs: &[u8], width: usize, count: usize) -> Result<Vec<u32>> {
    bit_pack::unpack_runs(runs, width, count).map_err(|error| damaged(&error.to_string()))
}

struct FileOfOnePage {
    page: Page,
    metadata: ParquetMetaData,
}

impl RowGroups for FileOfOnePage {
    fn num_rows(&self) -> usize {
        self.page.num_values() as usize
    }

    fn column_chunks(&self, _: usize) -> ParquetResult<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(Some(OnePage(Some(self.page.clone()))))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::empty())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

struct OneChunk(Option<OnePage>);

impl Iterator for OneChunk {
    type Item = ParquetResult<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(Ok(Box::new(self.0.take()?)))
    }
}

impl PageIterator for OneChunk {}

struct OnePage(Option<Page>);

impl Iterator for OnePage {
    type Item = ParquetResult<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageReader for OnePage {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        Ok(self.0.take())
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        let rows = self.0.as_ref().map(|page| page.num_values() as usize);
        Ok(rows.map(|_| PageMetadata { num_rows: rows, num_levels: rows, is_dict: false }))
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        self.0 = None;
        Ok(())
    }
}
