//! The coordinator's work for one row group.
//!
//! Nodes are asked first. Whatever they cannot do, decline or fail at is done here from fetched
//! pages, by the same code, so every route gives the same rows.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::memory_pool::MemoryReservation;
use facstore_codec::{NodeId, RowMask};
use futures::future::join_all;

use super::{Counter, File, Scan, cost};
use crate::column::{Column, ColumnId, Pages, Values, array_bytes};
use crate::external;
use crate::filter::{Filter, Kept, Pass};
use crate::settings::Pushdown;
use crate::task::{Answer, Goal, HeldColumn, Task};

/// Filtered values beyond this are decoded again later instead of being held.
const KEPT_COLUMN_BYTES: u64 = 32 << 20;

/// A row group's result, still to be decoded as it is taken.
pub(super) struct Rows {
    pub(super) count: usize,
    /// In the order of the scan's projection.
    pub(super) columns: Vec<Values>,
    pub(super) _memory: MemoryReservation,
}

/// The rows that passed the filter.
enum Selected {
    Rows(RowMask),
    /// All the values are here already, so nobody needs to know which rows they were.
    Count(usize),
}

pub(super) struct RowGroupScan<'a> {
    scan: &'a Scan,
    file: &'a File,
    row_group: usize,
    columns: BTreeMap<ColumnId, Column>,
    /// Identifies this scan of this row group to the nodes.
    visit: u64,
    fetched: BTreeMap<ColumnId, Pages>,
    /// Output columns whose selected values have arrived or been decoded.
    ready: BTreeMap<ColumnId, Values>,
    /// Columns that their node has already passed on.
    left_to_fetch: BTreeSet<ColumnId>,
    memory: MemoryReservation,
}

impl<'a> RowGroupScan<'a> {
    pub(super) fn new(
        scan: &'a Scan,
        file: &'a File,
        row_group: usize,
        memory: MemoryReservation,
    ) -> Self {
        Self {
            scan,
            file,
            row_group,
            columns: file.columns_of(row_group),
            visit: uuid::Uuid::new_v4().as_u64_pair().1,
            fetched: BTreeMap::new(),
            ready: BTreeMap::new(),
            left_to_fetch: BTreeSet::new(),
            memory,
        }
    }

    pub(super) async fn run(mut self, first_row: u64) -> Result<Rows> {
        let scan = self.scan;
        let candidates = self.prune().await?;
        let selected = if candidates.count() == 0 {
            scan.counters.add(Counter::ChunksPruned, self.file.chunk_count());
            Selected::Count(0)
        } else {
            let covered = self.columns.values().map(|column| column.stored_bytes(&candidates));
            scan.counters.add(Counter::BytesScanned, covered.sum());
            match &scan.filter {
                Some((filter, _)) => self.filter(filter.clone(), candidates).await?,
                None => Selected::Rows(candidates),
            }
        };
        let count = match selected {
            Selected::Count(count) => count,
            Selected::Rows(rows) if rows.count() == 0 => 0,
            Selected::Rows(rows) => {
                self.project(&rows).await?;
                if let Some(id) = scan.row_number {
                    let numbers = rows.bits().set_indices().map(|row| first_row + row as u64);
                    self.hold(
                        id,
                        vec![std::sync::Arc::new(arrow::array::UInt64Array::from_iter_values(
                            numbers,
                        ))],
                    )?;
                }
                rows.count()
            }
        };
        let nulls = |id: ColumnId| Values::nulls(scan.table_schema.field(id).data_type());
        let wanted = scan.projection.iter().filter(|_| count > 0);
        let columns =
            wanted.map(|&id| self.ready.remove(&id).unwrap_or_else(|| nulls(id))).collect();
        Ok(Rows { count, columns, _memory: self.memory })
    }

    /// The rows that Bloom filters, the page index and the limit leave in play.
    async fn prune(&mut self) -> Result<RowMask> {
        let Self { scan, file, row_group, .. } = *self;
        let all = RowMask::all(file.rows(row_group));
        let source = (scan.store.as_ref(), &scan.counters.traffic);
        match &scan.filter {
            Some((filter, pruner))
                if !pruner.blooms_allow(filter, source, file, row_group).await? =>
            {
                return Ok(RowMask::none(all.rows()));
            }
            None if self.limit() >= all.rows() => return Ok(all),
            _ => {}
        }
        let leaves: Vec<usize> =
            file.columns.values().flat_map(|column| column.leaves.clone()).collect();
        let mut indexes =
            scan.footers.page_indexes(source, file, row_group, &leaves).await?.into_iter();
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
        Ok(match &scan.filter {
            Some((filter, pruner)) => pruner.rows_by_pages(filter, file, row_group, &first_leaves),
            None => all.first(self.limit()),
        })
    }

    async fn filter(&mut self, mut filter: Filter, candidates: RowMask) -> Result<Selected> {
        match filter.node(&|id| self.node_of(id)) {
            Some(node) => {
                if let Some(selected) =
                    self.filter_and_project_on(node, &filter, &candidates).await?
                {
                    return Ok(selected);
                }
            }
            None => self.filter_on_nodes(&mut filter, &candidates).await,
        }
        let rows = filter.bound(&candidates, &|_| None);
        if rows.count() == 0 || filter.tests().is_empty() {
            return Ok(Selected::Rows(rows.first(self.limit())));
        }
        self.filter_here(filter, rows).await.map(Selected::Rows)
    }

    /// One node has the whole filter, so it can project its own columns in the same request.
    async fn filter_and_project_on(
        &mut self,
        node: NodeId,
        filter: &Filter,
        candidates: &RowMask,
    ) -> Result<Option<Selected>> {
        let (outputs, elsewhere): (Vec<_>, Vec<_>) =
            self.outputs().partition(|&id| self.node_of(id) == Some(node));
        let goal = Goal::Values {
            limit: self.limit(),
            with_bitmap: !elsewhere.is_empty() || self.scan.row_number.is_some(),
        };
        let task = self.task(vec![filter.clone()], goal, outputs, candidates);
        let answer = self.ask(node, &task).await;
        self.left_to_fetch.extend(task.outputs);
        let Some(mut answer) = answer else { return Ok(None) };
        let selected = answer.bitmaps.pop().map_or(Selected::Count(answer.count), Selected::Rows);
        self.accept(answer)?;
        Ok(Some(selected))
    }

    /// Replaces each part of the filter that a node can evaluate by that node's bitmap.
    async fn filter_on_nodes(&self, filter: &mut Filter, candidates: &RowMask) {
        let mut by_node = BTreeMap::<NodeId, Vec<&mut Filter>>::new();
        for (node, part) in filter.parts_by_node(&|id| self.node_of(id)) {
            by_node.entry(node).or_default().push(part);
        }
        let requests = by_node.into_iter().map(|(node, parts)| async move {
            let filters: Vec<Filter> = parts.iter().map(|part| (**part).clone()).collect();
            let read: BTreeSet<ColumnId> = filters.iter().flat_map(Filter::columns).collect();
            let task = self.task(
                filters,
                Goal::Bitmaps,
                self.outputs().filter(|id| read.contains(id)).collect(),
                candidates,
            );
            let bitmaps =
                self.ask(node, &task).await.map(|answer| answer.bitmaps).unwrap_or_default();
            parts.into_iter().zip(bitmaps).for_each(|(part, bitmap)| *part = Filter::Known(bitmap));
        });
        join_all(requests).await;
    }

    async fn filter_here(&mut self, filter: Filter, rows: RowMask) -> Result<RowMask> {
        let read = filter.columns();
        self.fetch(read.iter().copied(), &rows).await?;
        let inputs =
            read.iter().map(|&id| Ok((id, self.decode(id, &rows)?))).collect::<Result<_>>()?;
        let both = self.outputs().filter(|id| read.contains(id));
        let mut kept: BTreeMap<_, _> =
            both.map(|id| (id, Kept::up_to(KEPT_COLUMN_BYTES))).collect();
        let limit = self.limit();
        let pass = SpawnedTask::spawn_blocking(move || {
            let pass = Pass { filters: &[filter], rows: &rows, inputs, decisive: true, limit };
            let matches = pass.run(&mut kept, |_| false)?.and_then(|mut masks| masks.pop());
            Ok((matches.expect("one filter, never given up"), kept))
        });
        let (matches, kept) = crate::running::joined(pass).await?;
        for (id, arrays) in kept.into_iter().filter_map(|(id, kept)| Some((id, kept.arrays?))) {
            self.hold(id, arrays)?;
        }
        Ok(matches)
    }

    /// Gets the values of `rows` for every output that lacks them, each by its cheaper route.
    async fn project(&mut self, rows: &RowMask) -> Result<()> {
        let missing = |this: &Self| {
            this.outputs().filter(|id| !this.ready.contains_key(id)).collect::<Vec<_>>()
        };
        let mut by_node = BTreeMap::<NodeId, Vec<(ColumnId, &Column)>>::new();
        for id in missing(self) {
            let open = !self.fetched.contains_key(&id) && !self.left_to_fetch.contains(&id);
            if let Some(node) = self.node_of(id).filter(|_| open) {
                by_node.entry(node).or_default().push((id, &self.columns[&id]));
            }
        }
        let bitmap_bytes = if by_node.is_empty() { 0 } else { rows.encode().len() as u64 };
        let mut tasks = Vec::new();
        for (node, columns) in by_node {
            let remote = match self.scan.pushdown {
                Pushdown::Auto => cost::worth_projecting(&columns, rows, bitmap_bytes),
                _ => columns.iter().map(|(id, _)| *id).collect(),
            };
            let goal = Goal::Values { limit: usize::MAX, with_bitmap: false };
            tasks.extend(
                (!remote.is_empty()).then(|| (node, self.task(Vec::new(), goal, remote, rows))),
            );
        }

        let is_remote = |id: &ColumnId| tasks.iter().any(|(_, task)| task.outputs.contains(id));
        let compressed = missing(self).into_iter().filter(|id| !is_remote(id));
        let asking = join_all(tasks.iter().map(|(node, task)| self.ask(*node, task)));
        let (answers, pages) = tokio::join!(asking, self.read(compressed, rows));
        self.fetched.extend(pages?);
        answers.into_iter().flatten().try_for_each(|answer| self.accept(answer))?;

        self.fetch(missing(self), rows).await?;
        for id in missing(self) {
            self.ready.insert(id, self.decode(id, rows)?);
        }
        Ok(())
    }

    fn task(
        &self,
        filters: Vec<Filter>,
        goal: Goal,
        outputs: Vec<ColumnId>,
        rows: &RowMask,
    ) -> Task {
        let held = |id: ColumnId| {
            let column = self.columns.get(&id)?.clone();
            Some((id, HeldColumn { places: self.file.holder(&column)?.1, column }))
        };
        let columns = filters
            .iter()
            .flat_map(Filter::columns)
            .chain(outputs.iter().copied())
            .filter_map(held)
            .collect();
        let frugal = self.scan.pushdown == Pushdown::Auto;
        Task { columns, rows: rows.clone(), filters, goal, outputs, frugal, visit: self.visit }
    }

    /// `None` leaves the task's work to the coordinator.
    async fn ask(&self, node: NodeId, task: &Task) -> Option<Answer> {
        let Scan { store, counters, .. } = self.scan;
        let bytes = task.columns.values().map(|held| held.column.stored_bytes(&task.rows)).sum();
        let exchange = async {
            let reply = store.run_task(node, task.encode()?, bytes, &counters.traffic).await;
            reply.map(|reply| Answer::decode(reply, task)).transpose()
        };
        let answer = exchange.await.inspect_err(|error| tracing::warn!(node = node.0, "{error}"));
        let Ok(Some(answer)) = answer else {
            counters.add(Counter::TasksTakenOver, 1);
            return None;
        };
        if answer.declined {
            return None;
        }
        let filtered: BTreeSet<ColumnId> = task.filters.iter().flat_map(Filter::columns).collect();
        counters.add(Counter::ChunksFiltered, self.chunks(&filtered));
        counters.add(Counter::ChunksProjectedRemotely, self.chunks(answer.values.keys()));
        Some(answer)
    }

    fn accept(&mut self, answer: Answer) -> Result<()> {
        answer.values.into_iter().try_for_each(|(id, arrays)| self.hold(id, arrays))
    }

    fn hold(&mut self, id: ColumnId, arrays: Vec<arrow::array::ArrayRef>) -> Result<()> {
        self.memory.try_grow(arrays.iter().map(array_bytes).sum::<u64>() as usize)?;
        self.ready.insert(id, Values::of(arrays));
        Ok(())
    }

    async fn fetch(
        &mut self,
        ids: impl IntoIterator<Item = ColumnId>,
        rows: &RowMask,
    ) -> Result<()> {
        let pages = self.read(ids, rows).await?;
        self.fetched.extend(pages);
        Ok(())
    }

    /// The pages of `rows` for those columns that have not been fetched. Rows only ever get fewer,
    /// so pages fetched earlier still cover them.
    async fn read(
        &self,
        ids: impl IntoIterator<Item = ColumnId>,
        rows: &RowMask,
    ) -> Result<BTreeMap<ColumnId, Pages>> {
        let ids: Vec<_> = ids
            .into_iter()
            .filter(|id| self.columns.contains_key(id) && !self.fetched.contains_key(id))
            .collect();
        let mut wanted: Vec<_> = ids
            .iter()
            .flat_map(|id| self.columns[id].ranges(rows).into_iter().map(|r| (*id, r)))
            .collect();
        wanted.sort_by_key(|(_, range)| range.start);
        let ranges: Vec<_> = wanted.iter().map(|(_, range)| range.clone()).collect();
        self.memory
            .try_grow(ranges.iter().map(|range| (range.end - range.start) as usize).sum())?;
        let Scan { store, counters, .. } = self.scan;
        let bytes =
            store.read(&self.file.object, &ranges, &counters.traffic).await.map_err(external)?;
        counters.add(Counter::ChunksFetched, self.chunks(&ids));
        let mut pages = BTreeMap::<ColumnId, Pages>::new();
        for ((id, range), bytes) in wanted.into_iter().zip(bytes) {
            pages.entry(id).or_default().push((range, bytes));
        }
        Ok(pages)
    }

    fn decode(&self, id: ColumnId, rows: &RowMask) -> Result<Values> {
        match self.columns.get(&id) {
            Some(column) => column.decode(rows, self.fetched[&id].clone()),
            None => Ok(Values::nulls(self.scan.table_schema.field(id).data_type())),
        }
    }

    /// The projected columns that the file has.
    fn outputs(&self) -> impl Iterator<Item = ColumnId> {
        self.scan.projection.iter().copied().filter(|id| self.columns.contains_key(id))
    }

    /// Where tasks on the column can run.
    fn node_of(&self, id: ColumnId) -> Option<NodeId> {
        let column = self.columns.get(&id).filter(|_| self.scan.pushdown != Pushdown::Never)?;
        Some(self.file.holder(column)?.0)
    }

    fn chunks<'i>(&self, ids: impl IntoIterator<Item = &'i ColumnId>) -> u64 {
        ids.into_iter().map(|id| self.columns[id].leaves.len() as u64).sum()
    }

    fn limit(&self) -> usize {
        self.scan.limit.unwrap_or(usize::MAX)
    }
}
