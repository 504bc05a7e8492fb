//! A flat column's chunk, whose pages are decoded when a row of theirs is first wanted.
//!
//! This is also the form that the cache holds. Dictionary-encoded pages stay keys, so they are
//! small, and only the rows that pass a filter are ever looked up.

use std::ops::Range;
use std::sync::OnceLock;

use arrow::array::ArrayRef;
use bytes::Bytes;
use datafusion::common::{Result, internal_err};
use facstore_codec::RowMask;
use facstore_codec::parquet_file::{
    LARGE_PAGE_BYTES, PageHeader, PageKind, fixed_bytes, without_panic,
};
use parking_lot::Mutex;

use super::page::{Keys, PageDecoder, Piece};
use super::{Column, Pages};

#[derive(Debug)]
pub(crate) struct Chunk {
    decoder: PageDecoder,
    dictionary: Option<Dictionary>,
    /// In order. There are gaps where pages were not read.
    pages: Vec<Page>,
    /// The one decoded page of a chunk that does not keep them all.
    latest: Option<Mutex<Option<(usize, Piece)>>>,
    decoded_bytes: u64,
    has_only_keys: bool,
}

#[derive(Debug)]
struct Dictionary {
    header: PageHeader,
    stored: Mutex<Bytes>,
    values: OnceLock<Result<ArrayRef, String>>,
}

#[derive(Debug)]
struct Page {
    rows: Range<usize>,
    state: Mutex<State>,
}

#[derive(Debug)]
enum State {
    Stored(Bytes),
    Decoded(Piece),
}

/// The part of a page that some rows of a window fall into.
pub(super) struct Part {
    pub(super) piece: Piece,
    /// Where `rows` start in the page, and in the window.
    pub(super) in_page: usize,
    pub(super) in_window: usize,
    pub(super) rows: RowMask,
}

impl Chunk {
    /// Reads the page headers of a row group of `rows`. `None` for a column that is nested, has a
    /// large page or is in any way odd, which the library's reader then decodes or refuses.
    pub(super) fn parse(column: &Column, rows: usize, stored: &Pages) -> Option<Self> {
        let ([leaf], [descriptor]) = (&column.leaves[..], column.kind.parquet.columns()) else {
            return None;
        };
        if column.kind.decoded.data_type().is_nested() || descriptor.max_rep_level() > 0 {
            return None;
        }
        let mut chunk = Self {
            decoder: PageDecoder::new(column.kind.clone(), leaf.codec).ok()?,
            dictionary: None,
            pages: Vec::new(),
            latest: Some(Mutex::default()),
            decoded_bytes: 0,
            has_only_keys: true,
        };
        // The first row of the page at an offset, by the page index.
        let row_at =
            |offset: u64| match leaf.pages.binary_search_by_key(&offset, |p| p.offset as u64) {
                _ if offset == leaf.range.start => Some(0),
                _ if offset == leaf.range.end => Some(rows),
                found => Some(leaf.pages[found.ok()?].first_row_index as usize),
            };
        for (range, bytes) in stored {
            let (mut rest, mut row) = (bytes.clone(), row_at(range.start)?);
            while !rest.is_empty() {
                let (header, page) = PageHeader::split_off(&mut rest)?;
                header.check(descriptor, leaf.codec).ok()?;
                row += chunk.add(header, page, row, column)?;
            }
            if row_at(range.end).is_some_and(|next| next != row) || row > rows {
                return None;
            }
        }
        Some(chunk)
    }

    /// Returns the page's rows.
    fn add(&mut self, header: PageHeader, stored: Bytes, row: usize, of: &Column) -> Option<usize> {
        let values = header.values as f64;
        let as_values = (values * of.row_bytes.decoded).max(header.uncompressed_bytes as f64);
        let (bytes, peak) = match header.kind {
            PageKind::Keys => {
                let each = Keys::bytes_each(self.dictionary.as_ref()?.header.values);
                (values * each as f64, (values * 4.0).max(header.uncompressed_bytes as f64))
            }
            // Strings have no fixed width to go by.
            PageKind::Suffixes if !self.data_type().is_primitive() => return None,
            _ => (as_values, as_values),
        };
        // A page of nothing but NULLs is decoded to values, whatever its kind.
        let peak = peak.max(values * fixed_bytes(self.data_type()) as f64);
        if peak > LARGE_PAGE_BYTES as f64 || (header.has_old_levels && self.decoder.is_optional()) {
            return None;
        }
        self.decoded_bytes += bytes as u64 + size_of::<Page>() as u64;
        if header.kind == PageKind::Dictionary {
            let is_first = self.dictionary.is_none() && self.pages.is_empty();
            self.dictionary =
                Some(Dictionary { header, stored: stored.into(), values: OnceLock::new() });
            return is_first.then_some(0);
        }
        self.has_only_keys &= header.kind == PageKind::Keys;
        if header.values > 0 {
            self.pages
                .push(Page { rows: row..row + header.values, state: State::Stored(stored).into() });
        }
        Some(header.values)
    }

    /// Makes it hold on to every page that it decodes, which can take [`Self::decoded_bytes`].
    pub(super) fn keep_pages(&mut self) {
        self.latest = None;
    }

    pub(super) fn decoded_bytes(&self) -> u64 {
        self.decoded_bytes
    }

    pub(super) fn data_type(&self) -> &arrow::datatypes::DataType {
        self.decoder.kind.table.data_type()
    }

    pub(super) fn entries(&self) -> usize {
        self.dictionary.as_ref().map_or(0, |dictionary| dictionary.header.values)
    }

    /// The size of the dictionary as plain Parquet, if every page is keys into it.
    pub(super) fn whole_dictionary_bytes(&self) -> Option<usize> {
        Some(self.dictionary.as_ref().filter(|_| self.has_only_keys)?.header.uncompressed_bytes)
    }

    pub(super) fn has_only_keys(&self) -> bool {
        self.has_only_keys
    }

    pub(super) fn dictionary(&self) -> Result<&ArrayRef> {
        let Some(Dictionary { stored, values, .. }) = &self.dictionary else {
            return internal_err!("a page of keys has no dictionary");
        };
        let decode = || {
            let stored = std::mem::take(&mut *stored.lock());
            guarded(|| self.decoder.dictionary(stored, self.entries()))
        };
        values.get_or_init(decode).as_ref().map_err(|cause| self.failure(cause))
    }

    /// Hands `visit` the pages that hold `rows`, which are counted from the row `start`.
    pub(super) fn visit(
        &self,
        start: usize,
        rows: &RowMask,
        mut visit: impl FnMut(Part) -> Result<()>,
    ) -> Result<()> {
        let end = start + rows.rows();
        let first = self.pages.partition_point(|page| page.rows.end <= start);
        let mut found = 0;
        for (number, page) in (first..).zip(&self.pages[first..]) {
            let (from, to) = (page.rows.start.max(start), page.rows.end.min(end));
            if from >= to {
                break;
            }
            let of_page = rows.slice(from - start..to - start);
            if of_page.count() > 0 {
                found += of_page.count();
                let (in_page, in_window) = (from - page.rows.start, from - start);
                visit(Part { piece: self.piece(number)?, in_page, in_window, rows: of_page })?;
            }
        }
        // A short column must never pass for a short table.
        if found == rows.count() { Ok(()) } else { Err(self.failure("some rows are in no page")) }
    }

    /// Decodes ahead the pages of `rows`, if it will keep them.
    pub(super) fn prepare(&self, rows: &RowMask) -> Result<()> {
        if self.latest.is_some() {
            return Ok(());
        }
        self.visit(0, rows, |part| match part.piece {
            Piece::Keys(..) => self.dictionary().map(drop),
            Piece::Values(_) => Ok(()),
        })
    }

    fn piece(&self, number: usize) -> Result<Piece> {
        let mut state = self.pages[number].state.lock();
        let stored = match &*state {
            State::Decoded(piece) => return Ok(piece.clone()),
            State::Stored(stored) => stored.clone(),
        };
        let mut latest = self.latest.as_ref().map(|slot| slot.lock());
        if let Some((_, piece)) =
            latest.as_deref().and_then(Option::as_ref).filter(|l| l.0 == number)
        {
            return Ok(piece.clone());
        }
        let rows = self.pages[number].rows.len();
        let piece = guarded(|| self.decoder.data(stored, rows, self.entries()))
            .map_err(|cause| self.failure(&cause))?;
        match &mut latest {
            Some(latest) => **latest = Some((number, piece.clone())),
            None => *state = State::Decoded(piece.clone()),
        }
        Ok(piece)
    }

    fn failure(&self, cause: &str) -> datafusion::common::DataFusionError {
        self.decoder.kind.undecodable(&cause)
    }
}

fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T, String> {
    without_panic(decode)?.map_err(|error| error.message().into_owned())
}
