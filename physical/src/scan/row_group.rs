//! The coordinator's work for one row group.
//!
//! Nodes are asked first. Whatever they cannot do, decline or fail at is done here from fetched
//! pages, by the same code, so every route gives the same rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use facstore_codec::{NodeId, RowMask};
use futures::future::{join_all, try_join_all};
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::{Mutex, MutexGuard};

use super::{Grouping, RowGroup, Scan};
use crate::column::{Column, ColumnId, MAX_BATCH_ROWS, Rows, Source, Values};
use crate::counters::{Counter, Fate};
use crate::file::File;
use crate::filter::Filter;
use crate::load::{Loaded, Loader, Site};
use crate::malformed;
use crate::options::Mode;
use crate::prune::passes_whole;
use crate::task::{Answer, Goal};
use crate::top::Top;

pub(super) struct RowGroupScan<'a> {
    pub(super) scan: &'a Scan,
    pub(super) file: &'a File,
    group: RowGroup,
    /// Those that the file has.
    pub(super) columns: BTreeMap<ColumnId, Column>,
    pub(super) loader: Loader<'a>,
    /// Identifies this scan of this row group to the nodes.
    pub(super) visit: u64,
    /// Nodes that are overloaded, or have failed or declined a task.
    given_up: Mutex<BTreeSet<NodeId>>,
}

impl<'a> RowGroupScan<'a> {
    pub(super) fn new(
        scan: &'a Scan,
        file: &'a File,
        group: RowGroup,
        memory: MemoryReservation,
    ) -> Result<Self> {
        if group.number >= file.row_groups().len() {
            return Err(malformed("no such row group"));
        }
        let columns = file.columns_of(group.number);
        let constant =
            |(&id, value): (&ColumnId, &ArrayRef)| (id, (Source::constant(value.clone()), None));
        let loader = Loader {
            shared: &scan.shared,
            id: file.origin.id(),
            origin: Some(&file.origin),
            uses_cache: scan.request.options.uses_cache(),
            counters: &scan.counters,
            memory,
            loaded: Mutex::new(file.constants.iter().map(constant).collect()),
        };
        let visit = uuid::Uuid::new_v4().as_u64_pair().1;
        Ok(Self { scan, file, group, columns, loader, visit, given_up: Mutex::default() })
    }

    pub(super) fn given_up(&self) -> MutexGuard<'_, BTreeSet<NodeId>> {
        self.given_up.lock()
    }

    pub(super) async fn rows(mut self) -> Result<Rows> {
        match self.prune().await? {
            Some((filter, candidates)) => self.rows_of(filter, candidates).await,
            None => Ok(Rows::default()),
        }
    }

    pub(super) async fn groups(
        mut self,
        grouping: &Grouping,
        context: Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let Some((filter, candidates)) = self.prune().await? else {
            return Ok(stream::empty().boxed());
        };
        let home = self.home(filter.as_ref());
        if home.is_some() || self.scan.is_in_cloud() {
            let (filters, goal) =
                (filter.iter().cloned().collect(), Goal::Groups(grouping.aggregate.clone()));
            let mut task =
                self.task(filters, goal, self.scan.request.projection.clone(), &candidates);
            let answer = match home {
                Some(node) => self.ask(node, &mut task).await,
                None => self.run_here(&task).await?,
            };
            if let Some(Answer { count, groups, .. }) = answer {
                self.note_density(count);
                let found: usize = groups.iter().map(RecordBatch::num_rows).sum();
                let is_many = found > MAX_BATCH_ROWS && found * Grouping::LEAST_REDUCTION > count;
                if is_many && self.mode() == Mode::Auto {
                    grouping.reduces.store(false, Ordering::Relaxed);
                }
                let memory = self.loader.memory;
                memory.try_grow(groups.iter().map(RecordBatch::get_array_memory_size).sum())?;
                let held = move |batch| {
                    let _held = &memory;
                    Ok(batch)
                };
                return Ok(stream::iter(groups).map(held).boxed());
            }
        }
        let rows =
            self.rows_of(filter, candidates).await?.into_stream(self.scan.row_schema.clone());
        Ok(grouping.aggregate.of_stream(rows, context)?.boxed())
    }

    /// The filter with the hints so far, and the rows that statistics and the limit leave in play.
    async fn prune(&mut self) -> Result<Option<(Option<Filter>, RowMask)>> {
        let scan = self.scan;
        let hints =
            scan.hints.current(scan, (self.file, self.group.number), self.group.stored_bytes);
        let candidates = if hints.is_some() { self.candidates().await? } else { None };
        let Some((hints, rows)) = hints.zip(candidates.filter(|rows| rows.count() > 0)) else {
            self.columns
                .values()
                .for_each(|column| scan.counters.note(self.loader.id, column, Fate::Pruned));
            return Ok(None);
        };
        let covered = self.columns.values().map(|column| column.stored_bytes(&rows));
        scan.counters.add(Counter::BytesScanned, covered.sum());
        self.survey(&rows);
        if scan.reads_ahead() {
            self.load_all(&rows).await?;
        }
        let mut parts = match scan.request.filter.clone() {
            Some(Filter::And(parts)) => parts,
            filter => filter.into_iter().collect(),
        };
        parts.retain(|part| !passes_whole(part, self.file));
        parts.extend(hints);
        Ok(Some(((!parts.is_empty()).then(|| Filter::join(true, parts)), rows)))
    }

    /// The columns, for all the rows that can pass whatever hints come later.
    pub(super) async fn read_ahead(mut self) -> Result<Loaded> {
        if let Some(rows) = self.candidates().await?.filter(|rows| rows.count() > 0) {
            self.load_all(&rows).await?;
        }
        Ok(std::mem::take(&mut self.loader.loaded()))
    }

    async fn load_all(&self, rows: &RowMask) -> Result<()> {
        let keyed = self.scan.hints.keys.iter().map(|(id, _)| *id);
        let tested = self.scan.request.filter.iter().flat_map(Filter::columns).chain(keyed);
        let reused = tested.filter(|id| self.scan.request.projection.contains(id)).collect();
        let columns = self.columns.iter().map(|(id, column)| (*id, column)).collect();
        self.loader.load(None, columns, rows, &reused).await.map(drop)
    }

    /// Tells later row groups whether reading all columns at once would have wasted much.
    fn note_density(&self, passed: usize) {
        let pages =
            self.columns.values().flat_map(|column| &column.leaves).map(|leaf| leaf.pages.len());
        self.scan.density.set(passed >= pages.max().unwrap_or(0).max(1));
    }

    async fn candidates(&mut self) -> Result<Option<RowMask>> {
        let (scan, file, number) = (self.scan, self.file, self.group.number);
        let all = RowMask::all(file.rows(number));
        let source = (scan.shared.store.as_ref(), &scan.counters.traffic);
        match scan.filter() {
            Some((filter, pruner))
                if !pruner.blooms_allow(filter, source, file, number).await? =>
            {
                return Ok(None);
            }
            None if self.limit() >= all.rows() && scan.top.is_none() => return Ok(Some(all)),
            _ => {}
        }
        let leaves: Vec<usize> =
            file.columns.values().flat_map(|column| column.leaves.clone()).collect();
        let mut indexes =
            scan.shared.footers.page_indexes(source, file, number, &leaves).await?.into_iter();
        let mut first_leaves = BTreeMap::new();
        for (&id, column) in &mut self.columns {
            let of_column: Vec<_> = indexes.by_ref().take(column.leaves.len()).collect();
            if of_column.iter().all(|index| !index.pages.is_empty()) {
                column
                    .leaves
                    .iter_mut()
                    .zip(&of_column)
                    .for_each(|(leaf, index)| leaf.pages = index.pages.clone());
                first_leaves.extend(of_column.into_iter().next().map(|index| (id, index)));
            }
        }
        Ok(Some(match scan.filter() {
            Some((filter, pruner)) => pruner.rows_by_pages(filter, file, number, &first_leaves),
            None => all.first(self.limit()),
        }))
    }

    async fn rows_of(&self, filter: Option<Filter>, candidates: RowMask) -> Result<Rows> {
        let Answer { mut bitmaps, count, mut values, .. } = self.select(filter, candidates).await?;
        self.note_density(count);
        if count == 0 {
            return Ok(Rows::default());
        }
        // Without a bitmap, all the values are here already.
        if let Some(rows) = bitmaps.pop() {
            let missing = self.outputs().filter(|id| !values.contains_key(id)).collect();
            values.append(&mut self.project(missing, &rows).await?);
            values.extend(self.scan.row_number().map(|id| (id, self.row_numbers(rows))));
        }
        let column = |id: &ColumnId| match self.file.constants.get(id) {
            Some(value) => Ok(Values::constant(value)),
            None => values.remove(id).ok_or_else(|| malformed("a column is missing")),
        };
        let columns = self.scan.request.projection.iter().map(column).collect::<Result<_>>()?;
        Ok(Rows { count, columns })
    }

    /// The rows to give. The last node to have a say projects its own columns in the same request.
    async fn select(&self, mut filter: Option<Filter>, mut rows: RowMask) -> Result<Answer> {
        let only = |rows: RowMask| Answer {
            count: rows.count(),
            bitmaps: vec![rows],
            ..Answer::default()
        };
        let site_of = |id| self.site_of(id);
        if let Some(spread) = filter.as_mut().filter(|filter| filter.node(&site_of).is_none()) {
            rows = self.filter_on_nodes(spread, rows).await;
        }
        filter.take_if(|filter| filter.is_known());
        let mut site = filter.as_ref().and_then(|filter| filter.node(&site_of));
        let top = self.scan.top.as_ref().map(|top| self.placed(top));
        if let Some(&(of_top, _)) = top.as_ref() {
            if let Some(filter) = filter.take_if(|_| site != of_top && rows.count() > 0) {
                let goal = Goal::Values { limit: usize::MAX, top: None, with_bitmap: true };
                let mut answer =
                    self.perform(site, self.task(vec![filter], goal, Vec::new(), &rows)).await?;
                rows = answer.bitmaps.pop().unwrap_or_else(|| RowMask::none(rows.rows()));
            }
            site = of_top;
        }
        if rows.count() == 0 || (filter.is_none() && top.is_none()) {
            return Ok(only(rows.first(self.limit())));
        }
        let (outputs, elsewhere): (Vec<_>, Vec<_>) =
            self.outputs().partition(|&id| site_of(id) == site);
        let with_bitmap = !elsewhere.is_empty() || self.scan.row_number().is_some();
        let goal = Goal::Values { limit: self.limit(), top: top.map(|(_, top)| top), with_bitmap };
        self.perform(site, self.task(filter.into_iter().collect(), goal, outputs, &rows)).await
    }

    /// The site of the first sort key, and as many of the keys as it has.
    fn placed(&self, top: &Top) -> (Site, Top) {
        let node = |keys: usize| {
            let tests = top.keys[..keys].iter().map(|(key, _)| Filter::Test(key.clone()));
            Filter::And(tests.collect()).node(&|id| self.site_of(id))
        };
        let together = (2..=top.keys.len()).take_while(|&keys| node(keys) == node(1));
        (node(1), top.shortened(together.last().unwrap_or(1)))
    }

    /// Replaces each part of the filter that a node can evaluate by that node's bitmap, and
    /// returns the rows that can still match.
    async fn filter_on_nodes(&self, filter: &mut Filter, mut rows: RowMask) -> RowMask {
        while rows.count() > 0 {
            let mut by_node = BTreeMap::<NodeId, Vec<&mut Filter>>::new();
            for (node, part) in filter.parts_by_node(&|id| self.site_of(id)) {
                by_node.entry(node).or_default().push(part);
            }
            let mut requests: Vec<_> = by_node
                .into_iter()
                .map(|(node, parts)| {
                    let filters: Vec<Filter> = parts.iter().map(|part| (**part).clone()).collect();
                    let read: BTreeSet<ColumnId> =
                        filters.iter().flat_map(Filter::columns).collect();
                    let outputs = self.outputs().filter(|id| read.contains(id)).collect();
                    (node, parts, self.task(filters, Goal::Bitmaps, outputs, &rows))
                })
                .collect();
            // Nodes in this process take turns, so that each sees only what the last has left.
            if self.scan.shared.store.is_embedded() {
                requests.sort_by_key(|(_, _, task)| task.stored_bytes());
                requests.truncate(1);
            }
            if requests.is_empty() {
                break;
            }
            let asked = requests.into_iter().map(|(node, parts, mut task)| async move {
                let bitmaps = self.ask(node, &mut task).await.map(|answer| answer.bitmaps);
                let bitmaps = parts.into_iter().zip(bitmaps.unwrap_or_default());
                bitmaps.for_each(|(part, bitmap)| *part = Filter::Known(bitmap));
            });
            join_all(asked.collect::<Vec<_>>()).await;
            rows = filter.bound(&rows, &|_| None);
        }
        rows
    }

    /// Gets the values of `rows` for the columns, each by its quicker route.
    async fn project(
        &self,
        ids: Vec<ColumnId>,
        rows: &RowMask,
    ) -> Result<BTreeMap<ColumnId, Values>> {
        let mut by_site = BTreeMap::<Site, Vec<ColumnId>>::new();
        ids.iter().for_each(|&id| by_site.entry(self.site_of(id)).or_default().push(id));
        let mut fetched = by_site.remove(&None).unwrap_or_default();
        for (site, remote) in &mut by_site {
            let Some(terms) = site.and_then(|node| self.terms(node)) else { continue };
            let saving = |id: &ColumnId| terms.saving(self.columns[id].likely_routes(rows, false));
            fetched.extend(remote.extract_if(.., |id| saving(id) <= 0.0));
            // A node's columns share the cost of sending it the bitmap.
            if remote.iter().map(saving).sum::<f64>()
                <= terms.transfer_seconds(rows.encoded_bytes())
            {
                fetched.append(remote);
            }
        }
        by_site.insert(None, fetched);
        let get = async |(site, ids): (Site, Vec<ColumnId>)| {
            let task = |ids| {
                let goal = Goal::Values { limit: usize::MAX, top: None, with_bitmap: false };
                self.task(Vec::new(), goal, ids, rows)
            };
            let mut values = self.perform(site, task(ids.clone())).await?.values;
            let left_out: Vec<_> = ids.into_iter().filter(|id| !values.contains_key(id)).collect();
            if !left_out.is_empty() {
                values.append(&mut self.perform(None, task(left_out)).await?.values);
            }
            Ok::<_, datafusion::common::DataFusionError>(values)
        };
        let wanted: Vec<_> =
            by_site.into_iter().filter(|(_, ids)| !ids.is_empty()).map(get).collect();
        Ok(try_join_all(wanted).await?.into_iter().flatten().collect())
    }

    fn row_numbers(&self, rows: RowMask) -> Values {
        let first_row = self.group.first_row;
        Values::new(crate::column::batches(rows, MAX_BATCH_ROWS).map(move |(at, rows)| {
            let numbers = rows.bits().set_indices().map(|row| first_row + (at + row) as u64);
            Ok(Arc::new(numbers.collect::<UInt64Array>()) as ArrayRef)
        }))
    }

    /// The projected columns that the file has.
    fn outputs(&self) -> impl Iterator<Item = ColumnId> {
        self.scan.request.projection.iter().copied().filter(|id| self.columns.contains_key(id))
    }

    fn limit(&self) -> usize {
        self.scan.request.limit.unwrap_or(usize::MAX)
    }
}
