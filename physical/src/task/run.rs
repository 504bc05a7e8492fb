//! Running a task.

use std::collections::BTreeSet;

use datafusion::common::Result;
use facstore_codec::RowMask;
use futures::TryStreamExt;

use super::values_wire::sent_bytes;
use super::{Findings, Goal, MAX_ANSWER_BYTES, Task};
use crate::aggregate::Aggregate;
use crate::column::{Column, ColumnId, Source, Sources};
use crate::filter::Pass;
use crate::load::{Loader, Site};
use crate::top::Top;

impl Task {
    /// `None` says that fetching the chunks is quicker than any answer. The coordinator's own
    /// site never says so, and leaves no output out.
    pub(crate) async fn run(&self, loader: &Loader<'_>, site: Site) -> Result<Option<Findings>> {
        let run = Run { task: self, loader, site, filtered: self.filtered() };
        let sources = run.load(run.filtered.iter().copied(), &self.rows).await?;
        match &self.goal {
            Goal::Bitmaps => {
                let mut bitmaps = Vec::new();
                for filter in &self.filters {
                    bitmaps.push(Pass::new(filter, &sources, &self.rows).run(usize::MAX).await?);
                }
                Ok(Some(Findings { bitmaps, sends_bitmaps: true, ..Findings::default() }))
            }
            Goal::Values { limit, top, with_bitmap } => {
                match run.select(&sources, *limit, top.as_ref()).await? {
                    Some(rows) => run.project(rows, *with_bitmap).await,
                    None => Ok(None),
                }
            }
            Goal::Groups(aggregate) => match run.select(&sources, usize::MAX, None).await? {
                Some(rows) => run.aggregate(aggregate, rows).await,
                None => Ok(None),
            },
        }
    }
}

struct Run<'a> {
    task: &'a Task,
    loader: &'a Loader<'a>,
    site: Site,
    filtered: BTreeSet<ColumnId>,
}

impl Run<'_> {
    async fn select(
        &self,
        sources: &Sources,
        limit: usize,
        top: Option<&Top>,
    ) -> Result<Option<RowMask>> {
        let mut rows = self.task.rows.clone();
        if let Some(filter) = self.task.filters.first() {
            let mut pass = Pass::new(filter, sources, &self.task.rows);
            // If the filtered chunks will be fetched anyway, filtering them here too is wasted.
            let takes_all = top.is_none() && limit >= rows.count();
            if takes_all
                && self.would_all_be_fetched(sources, rows.count())
                && let Some(share) = pass.sample()
                && self.would_all_be_fetched(sources, (share * rows.count() as f64) as usize)
            {
                return Ok(None);
            }
            rows = pass.run(limit).await?;
        }
        match top {
            Some(top) => top.select(sources, rows).await.map(Some),
            None => Ok(Some(rows.first(limit))),
        }
    }

    fn would_all_be_fetched(&self, filtered: &Sources, count: usize) -> bool {
        matches!(self.task.goal, Goal::Values { .. })
            && self.task.terms.is_some()
            && filtered.iter().all(|(id, source)| {
                self.task.outputs.contains(id)
                    && !self.is_worth_sending(*id, source, &self.task.rows, count)
            })
    }

    /// Whether `count` values beat the pages that hold `rows`.
    fn is_worth_sending(
        &self,
        id: ColumnId,
        source: &Source,
        rows: &RowMask,
        count: usize,
    ) -> bool {
        let Some((terms, column)) = self.task.terms.zip(self.task.columns.get(&id)) else {
            return true;
        };
        let sent = (count, sent_bytes(column, source, count));
        terms.saving(column.routes(rows, sent, self.is_decoded(id, column))) > 0.0
    }

    fn is_decoded(&self, id: ColumnId, column: &Column) -> bool {
        self.filtered.contains(&id) || self.loader.is_cached(column)
    }

    async fn project(&self, rows: RowMask, with_bitmap: bool) -> Result<Option<Findings>> {
        let task = self.task;
        if rows.count() == 0 {
            return Ok(Some(Findings::default()));
        }
        // Leaving a column out costs a bitmap too, which can outweigh a small chunk's loss.
        let is_first_bitmap = !with_bitmap && !self.filtered.is_empty();
        let bitmap_bytes = if is_first_bitmap { rows.encoded_bytes() } else { 0 };
        let may_pay = |id: &ColumnId| match task.terms.zip(task.columns.get(id)) {
            Some((terms, column)) if !self.filtered.contains(id) => {
                let saving =
                    terms.saving(column.likely_routes(&rows, self.is_decoded(*id, column)));
                saving + terms.transfer_seconds(bitmap_bytes) > 0.0
            }
            _ => true,
        };
        let mut sources = self.load(task.outputs.iter().copied().filter(may_pay), &rows).await?;
        if self.site.is_some() {
            let mut room = MAX_ANSWER_BYTES;
            sources.retain(|id, source| {
                let column = &task.columns[id];
                let bytes = sent_bytes(column, source, rows.count());
                let is_wanted = self.is_worth_sending(*id, source, &rows, rows.count())
                    || (!self.filtered.contains(id) && bytes < bitmap_bytes);
                is_wanted && room.checked_sub(bytes).inspect(|left| room = *left).is_some()
            });
        }
        let is_left_out = |id| task.outputs.contains(id) && !sources.contains_key(id);
        let filtered_in_vain = !self.filtered.is_empty() && self.filtered.iter().all(is_left_out);
        if sources.is_empty() && filtered_in_vain && !task.filters.is_empty() {
            return Ok(None);
        }
        let sends_bitmaps =
            with_bitmap || (!self.filtered.is_empty() && task.outputs.iter().any(is_left_out));
        Ok(Some(Findings { bitmaps: vec![rows], sends_bitmaps, sources, groups: Vec::new() }))
    }

    async fn aggregate(&self, aggregate: &Aggregate, rows: RowMask) -> Result<Option<Findings>> {
        let mut groups = Vec::new();
        if rows.count() > 0 {
            let sources = self.load(self.task.outputs.iter().copied(), &rows).await?;
            let sources: Vec<_> = self.task.outputs.iter().map(|id| &sources[id]).collect();
            let context = self.loader.shared.task_context.clone();
            let mut output = aggregate.of_chunks(&sources, &rows, context)?;
            let mut bytes = 0;
            while let Some(batch) = output.try_next().await? {
                bytes += batch.columns().iter().map(crate::column::array_bytes).sum::<u64>();
                if bytes > MAX_ANSWER_BYTES {
                    return Ok(None);
                }
                groups.push(batch);
            }
        }
        Ok(Some(Findings { bitmaps: vec![rows], groups, ..Findings::default() }))
    }

    /// A column that the task does not describe is one that the loader was given beforehand.
    async fn load(&self, ids: impl Iterator<Item = ColumnId>, rows: &RowMask) -> Result<Sources> {
        let (mut given, mut described) = (Sources::new(), Vec::new());
        for id in ids {
            match self.task.columns.get(&id) {
                Some(column) => described.push((id, column)),
                None => given.extend(self.loader.loaded().get(&id).map(|had| (id, had.0.clone()))),
            }
        }
        let mut reused = self.filtered.clone();
        reused.retain(|id| self.filtered.len() > 1 || self.task.outputs.contains(id));
        given.append(&mut self.loader.load(self.site, described, rows, &reused).await?);
        Ok(given)
    }
}
