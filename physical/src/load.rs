//! Getting a row group's columns to where they are worked on: from the cache, the disk or a peer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use facstore_codec::{NodeId, ObjectId, RowMask};
use facstore_store::Traffic;
use futures::future::try_join_all;
use parking_lot::{Mutex, MutexGuard};

use crate::chunk_cache::Key;
use crate::column::{Column, ColumnId, Pages, Source, Sources};
use crate::context::Shared;
use crate::counters::{Counters, Fate};
use crate::external;
use crate::file::Origin;

/// A node, or `None` for the coordinator.
pub(crate) type Site = Option<NodeId>;

pub(crate) type Loaded = BTreeMap<ColumnId, (Source, Site)>;

/// Loads each column once for all the tasks of one row group that run in this process.
pub(crate) struct Loader<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) id: ObjectId,
    /// With the origin, a block that cannot be read is rebuilt. Without, that is an error.
    pub(crate) origin: Option<&'a Origin>,
    pub(crate) uses_cache: bool,
    pub(crate) counters: &'a Counters,
    pub(crate) memory: MemoryReservation,
    /// Each with the site that had it last. Rows only get fewer, so it serves later tasks too.
    pub(crate) loaded: Mutex<Loaded>,
}

impl Loader<'_> {
    pub(crate) fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock()
    }

    pub(crate) fn is_cached(&self, column: &Column) -> bool {
        self.uses_cache && self.shared.chunks.chunks.contains_key(&self.key(column))
    }

    /// Sources for at least `rows`. The `reused` columns will be walked more than once.
    pub(crate) async fn load(
        &self,
        site: Site,
        columns: Vec<(ColumnId, &Column)>,
        rows: &RowMask,
        reused: &BTreeSet<ColumnId>,
    ) -> Result<Sources> {
        let (mut sources, mut near, mut far) = (Sources::new(), Vec::new(), Vec::new());
        for (id, column) in columns {
            let is_near = site.is_some() && column.holder() == site;
            let earlier = self.loaded().get(&id).cloned();
            let has_it = earlier.as_ref().is_some_and(|(_, last)| *last == site);
            match earlier.map(|(source, _)| source).or_else(|| self.cached(column)) {
                Some(source) => {
                    // Embedded nodes share one cache, and hand a chunk over by reference.
                    if self.shared.store.is_embedded() && !(is_near || has_it || self.is_in_cloud())
                    {
                        self.counters.traffic.add(column.stored_bytes(rows));
                        self.counters.note(self.id, column, Fate::Fetched);
                    }
                    sources.insert(id, source);
                }
                None if is_near => near.push((id, column)),
                None => {
                    self.counters.note(self.id, column, Fate::Fetched);
                    far.push((id, column));
                }
            }
        }
        let from_disk = Traffic::default();
        let (near, far) = tokio::try_join!(
            self.read(near, rows, reused, &from_disk),
            self.read(far, rows, reused, &self.counters.traffic)
        )?;
        sources.extend(near.into_iter().chain(far));
        self.loaded().extend(sources.iter().map(|(id, source)| (*id, (source.clone(), site))));
        Ok(sources)
    }

    fn is_in_cloud(&self) -> bool {
        matches!(self.origin, Some(Origin::Cloud(_)))
    }

    fn key(&self, column: &Column) -> Key {
        let start = column.leaves.first().map_or(0, |leaf| leaf.range.start);
        (self.id, start, column.kind.table.data_type().clone())
    }

    fn cached(&self, column: &Column) -> Option<Source> {
        let (source, _) =
            self.uses_cache.then(|| self.shared.chunks.chunks.get(&self.key(column)))??;
        self.counters.note(self.id, column, Fate::Cached);
        Some(source)
    }

    async fn read(
        &self,
        columns: Vec<(ColumnId, &Column)>,
        rows: &RowMask,
        reused: &BTreeSet<ColumnId>,
        traffic: &Traffic,
    ) -> Result<Sources> {
        let mut wanted = Vec::new();
        let mut memories = Vec::new();
        for (at, (_, column)) in columns.iter().enumerate() {
            wanted.extend(column.ranges(rows).into_iter().map(|range| (at, range)));
            memories.push(self.memory.new_empty());
            memories[at].try_grow(column.stored_bytes(rows) as usize)?;
        }
        // In file order, which lets the ranges of one block travel in one request.
        wanted.sort_by_key(|(_, range)| range.start);
        let bytes = match self.origin {
            Some(origin) => {
                let ranges: Vec<_> = wanted.iter().map(|(_, range)| range.clone()).collect();
                origin.read((&self.shared.store, traffic), &ranges).await?
            }
            None => {
                let read = |(at, range): &(usize, Range<u64>)| {
                    self.read_direct(columns[*at].1, range.clone(), traffic)
                };
                try_join_all(wanted.iter().map(read).collect::<Vec<_>>()).await?
            }
        };
        let shares_buffers = self.is_in_cloud() || (self.origin.is_some() && columns.len() > 1);
        let mut pages = vec![Pages::new(); columns.len()];
        wanted
            .into_iter()
            .zip(bytes)
            .for_each(|((at, range), bytes)| pages[at].push((range, bytes)));
        // Keeping pages only saves time, so it leaves half of the pool to what cannot do without.
        let (pool, limits) = (self.shared.task_context.memory_pool(), &self.shared.limits);
        let spare = || (limits.memory_bytes / 2).saturating_sub(pool.reserved());
        let spare_bytes = |id| if reused.contains(&id) { spare() } else { 0 };
        let source = |(((id, column), pages), memory): (((ColumnId, &Column), Pages), _)| {
            let of_rows = (column, rows.rows());
            let cached = self.add_to_cache(of_rows, &pages, shares_buffers);
            Ok((
                id,
                cached.map_or_else(|| Source::new(of_rows, pages, memory, spare_bytes(id)), Ok)?,
            ))
        };
        columns.into_iter().zip(pages).zip(memories).map(source).collect()
    }

    async fn read_direct(
        &self,
        of: &Column,
        range: Range<u64>,
        traffic: &Traffic,
    ) -> Result<Bytes> {
        let reads = of.places(range).map(|place| {
            self.shared.store.read_block((place.node, place.block), place.in_block, traffic)
        });
        let pieces = try_join_all(reads.collect::<Vec<_>>()).await.map_err(external)?.concat();
        Ok(if let [only] = &pieces[..] { only.clone() } else { pieces.concat().into() })
    }

    /// Only a chunk that was read whole is cached: a query for a few pages stays that cheap.
    fn add_to_cache(
        &self,
        (column, rows): (&Column, usize),
        pages: &Pages,
        shares_buffers: bool,
    ) -> Option<Source> {
        let cache = &self.shared.chunks;
        let [(range, bytes)] = &pages[..] else { return None };
        let is_whole = bytes.len() as u64 == column.whole_bytes();
        if !self.uses_cache || !is_whole || column.whole_bytes() > cache.largest_bytes {
            return None;
        }
        // A slice would keep its neighbours' bytes alive, uncounted.
        let bytes = if shares_buffers { Bytes::copy_from_slice(bytes) } else { bytes.clone() };
        let entry = Source::lasting((column, rows), &vec![(range.clone(), bytes)])
            .filter(|(_, bytes)| *bytes <= cache.largest_bytes)?;
        cache.chunks.insert(self.key(column), entry.clone());
        cache.chunks.run_pending_tasks();
        Some(entry.0)
    }
}
