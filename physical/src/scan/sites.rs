//! Choosing where a row group's tasks run, and running them there.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::{Result, internal_datafusion_err};
use facstore_codec::{NodeId, RowMask};
use facstore_placement::Terms;

use super::row_group::RowGroupScan;
use crate::column::{Column, ColumnId, Place};
use crate::counters::{Counter, Fate};
use crate::filter::Filter;
use crate::load::Site;
use crate::options::Mode;
use crate::task::{Answer, Goal, Task};

/// The node that holds most of the columns' bytes, with those bytes, of the nodes that `may`.
pub(crate) fn largest_share<'a>(
    columns: impl Iterator<Item = &'a Column>,
    may: impl Fn(NodeId) -> bool,
) -> Option<(NodeId, u64)> {
    let mut held = BTreeMap::<NodeId, u64>::new();
    for place in columns.flat_map(|column| &column.leaves).flat_map(|leaf| &leaf.places) {
        *held.entry(place.node).or_default() += place.in_block.end - place.in_block.start;
    }
    held.into_iter().filter(|(node, _)| may(*node)).max_by_key(|(_, bytes)| *bytes)
}

impl RowGroupScan<'_> {
    pub(super) fn mode(&self) -> Mode {
        self.scan.request.options.pushdown
    }

    /// Where tasks on the column run.
    pub(super) fn site_of(&self, id: ColumnId) -> Site {
        let column = self.columns.get(&id).filter(|_| self.mode() != Mode::Never)?;
        column.holder().filter(|node| !self.is_at_hand(column) && !self.given_up().contains(node))
    }

    /// Whether a cluster's coordinator has the chunk already, decoded.
    fn is_at_hand(&self, column: &Column) -> bool {
        self.mode() == Mode::Auto
            && !self.scan.shared.store.is_embedded()
            && self.loader.is_cached(column)
    }

    /// Where to aggregate the row group: its small columns are brought to its largest.
    pub(super) fn home(&self, filter: Option<&Filter>) -> Site {
        let (store, request) = (&self.scan.shared.store, &self.scan.request);
        let mut read = filter.iter().flat_map(|f| f.columns()).chain(request.projection.clone());
        if !filter.is_none_or(Filter::is_portable) || !read.all(|id| self.columns.contains_key(&id))
        {
            return None;
        }
        let (node, held) = largest_share(self.columns.values(), |_| true)?;
        let here = self.columns.values().filter(|column| self.is_at_hand(column));
        // A node rebuilds nothing, so a row group that needs a rebuild is the coordinator's.
        let is_in_reach = |node| store.is_ready(node) && !self.given_up().contains(&node);
        let is_whole = self.places().all(|place| is_in_reach(place.node));
        self.scan.counters.add(Counter::TasksTakenOver, u64::from(!is_whole));
        let is_worth_it =
            here.map(Column::whole_bytes).sum::<u64>() < held && self.gathers_well(node);
        (is_whole && is_worth_it).then_some(node)
    }

    fn places(&self) -> impl Iterator<Item = &Place> {
        self.columns.values().flat_map(|column| &column.leaves).flat_map(|leaf| &leaf.places)
    }

    /// Whether the chunks reach the node, over any slow links, sooner than they would the coordinator.
    fn gathers_well(&self, home: NodeId) -> bool {
        let slowness = |node| self.scan.shared.store.slowness(node);
        let saving = |place: &Place| {
            let there =
                if place.node == home { 0.0 } else { slowness(home).max(slowness(place.node)) };
            let here = slowness(place.node).min(self.file.origin.k() as f64);
            (place.in_block.end - place.in_block.start) as f64 * (here - there)
        };
        self.mode() != Mode::Auto || self.places().map(saving).sum::<f64>() >= 0.0
    }

    /// Notes what the scan covers, and passes by nodes whose chunks are rebuilt sooner than they answer.
    pub(super) fn survey(&self, rows: &RowMask) {
        let mut by_node = BTreeMap::<NodeId, u64>::new();
        for column in self.columns.values() {
            for place in column.ranges(rows).into_iter().flat_map(|range| column.places(range)) {
                let bytes = place.in_block.end - place.in_block.start;
                self.scan.reading.iter().for_each(|reading| reading.add(place.block, bytes));
                *by_node.entry(place.node).or_default() += bytes;
            }
        }
        let (store, k) = (&self.scan.shared.store, self.file.origin.k());
        by_node.retain(|&node, bytes| {
            self.mode() == Mode::Auto && store.is_overloaded(node, *bytes, k)
        });
        self.given_up().extend(by_node.into_keys());
    }

    /// `None` where the coordinator has no say, or the node is this process's own.
    pub(super) fn terms(&self, node: NodeId) -> Option<Terms> {
        let shared = &self.scan.shared;
        match shared.store.own_node() {
            _ if self.mode() != Mode::Auto => None,
            None => Some(Terms::FEWEST_BYTES),
            Some(own) => (own != node).then(|| {
                let slowness = shared.store.slowness(node);
                Terms {
                    link_bytes_per_second: shared.store.link_bytes_per_second() / slowness,
                    fetch_share: (self.file.origin.k() as f64 / slowness).min(1.0),
                    backlog_bytes: shared.backlog.bytes_per_core(),
                }
            }),
        }
    }

    pub(super) fn task(
        &self,
        filters: Vec<Filter>,
        goal: Goal,
        outputs: Vec<ColumnId>,
        rows: &RowMask,
    ) -> Task {
        let mut task = Task {
            object: self.loader.id,
            columns: BTreeMap::new(),
            rows: rows.clone(),
            filters,
            goal,
            outputs,
            terms: None,
            uses_cache: self.loader.uses_cache,
            visit: self.visit,
            query: self.scan.counters.query(),
        };
        let read = task.filtered().into_iter().chain(task.outputs.iter().copied());
        task.columns = read.filter_map(|id| Some((id, self.columns.get(&id)?.clone()))).collect();
        task
    }

    /// Has the task run at `site`, or here if that comes to nothing.
    pub(super) async fn perform(&self, site: Site, mut task: Task) -> Result<Answer> {
        if let Some(node) = site
            && let Some(answer) = self.ask(node, &mut task).await
        {
            return Ok(answer);
        }
        task.terms = None;
        self.run_here(&task)
            .await?
            .ok_or_else(|| internal_datafusion_err!("the coordinator declined"))
    }

    /// `None` only for groups that are too many to hold.
    pub(super) async fn run_here(&self, task: &Task) -> Result<Option<Answer>> {
        let _taken = self.scan.shared.backlog.take_on(task.stored_bytes());
        task.run(&self.loader, None).await?.map(|outcome| outcome.into_answer()).transpose()
    }

    /// `None` leaves the task's work, and the node's further work on this row group, to the coordinator.
    pub(super) async fn ask(&self, node: NodeId, task: &mut Task) -> Option<Answer> {
        let counters = &self.scan.counters;
        task.terms = self.terms(node);
        let answer = self.exchange(node, task).await.unwrap_or_else(|error| {
            tracing::debug!(node = node.0, "task taken over: {error}");
            counters.add(Counter::TasksTakenOver, 1);
            None
        });
        let Some(answer) = answer else {
            self.given_up().insert(node);
            // They were read for the rows that it chose, and hints may let more pass next time.
            let filtered = task.filtered();
            self.loader
                .loaded()
                .retain(|id, _| filtered.contains(id) || !task.outputs.contains(id));
            return None;
        };
        let note = |id: &ColumnId, fate| counters.note(task.object, &task.columns[id], fate);
        task.filtered().iter().for_each(|id| note(id, Fate::Filtered));
        answer.values.keys().for_each(|id| note(id, Fate::Projected));
        if let Goal::Groups(_) = task.goal {
            BTreeSet::from_iter(&task.outputs)
                .into_iter()
                .for_each(|id| note(id, Fate::Aggregated));
        }
        Some(answer)
    }

    async fn exchange(&self, node: NodeId, task: &Task) -> Result<Option<Answer>> {
        let (store, counters) = (&self.scan.shared.store, &self.scan.counters);
        let silent = || internal_datafusion_err!("the node is down or slow");
        if store.own_node().is_some_and(|own| own != node) {
            let reply =
                store.run_task(node, task.encode()?, task.stored_bytes(), &counters.traffic);
            let reply = reply.await.ok_or_else(silent)?;
            let memory = self.loader.memory.new_empty();
            memory.try_grow(reply.len())?;
            let mut answer = Answer::decode(reply, task, counters)?;
            if let Some(Answer { values, .. }) = &mut answer
                && let Some((id, first)) = values.pop_first()
            {
                values.insert(id, first.holding(memory));
            }
            return Ok(answer);
        }
        store.is_ready(node).then_some(()).ok_or_else(silent)?;
        let _taken = self.scan.shared.backlog.take_on(task.stored_bytes());
        let outcome = task.run(&self.loader, Some(node)).await?;
        if store.is_embedded() {
            counters.traffic.add(task.exchanged_bytes(outcome.as_ref()));
        }
        outcome.map(|outcome| outcome.into_answer()).transpose()
    }
}
