//! Which copy a scan should read.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::Result;
use facstore_catalog::Table;

use crate::filter::Filter;
use crate::lineage::{Axis, Lineage};
use crate::options::Mode;
use crate::scan::{RowGroup, ScanExec, ScanRequest};

/// Opening a row group takes as long as scanning so many bytes.
const ROW_GROUP_BYTES: u64 = 64 << 10;
/// A copy must cost at most this share of the originals, whose pages may prune too.
const WORTHWHILE_SHARE: f64 = 0.8;

/// In bytes, of what statistics have left.
pub(crate) fn cost<'a>(row_groups: impl IntoIterator<Item = &'a RowGroup>) -> f64 {
    row_groups.into_iter().map(|group| group.stored_bytes + ROW_GROUP_BYTES).sum::<u64>() as f64
}

/// `original` scans all of the table's objects.
pub(crate) async fn cheapest(table: &Table, original: ScanExec) -> Result<ScanExec> {
    let ScanRequest { filter, options, .. } = &original.scan.request;
    let dimensions = &table.copies.design.dimensions;
    let is_filtered = |at: usize| {
        let column = table.schema.index_of(&dimensions[at % dimensions.len()].column);
        column.is_ok_and(|id| filter.iter().any(|all| Filter::columns(all).contains(&id)))
    };
    let (mut least, mut best) = match options.copies {
        Mode::Never => return Ok(original),
        Mode::Auto => (WORTHWHILE_SHARE * cost(&*original.row_groups), None),
        Mode::Always => (f64::INFINITY, None),
    };
    for copy in 0..dimensions.len() {
        // Its buckets prune by the next dimension.
        let may_prune = is_filtered(copy) || is_filtered(copy + 1);
        if (may_prune || options.copies == Mode::Always)
            && let Some(exec) = on_copy(table, &original, copy).await?
        {
            // Where two prune alike, the one that is sorted by the column prunes pages as well.
            let cost = cost(&*exec.row_groups) / if is_filtered(copy) { 2.0 } else { 1.0 };
            if cost < least {
                (least, best) = (cost, Some(exec));
            }
        }
    }
    Ok(best.unwrap_or(original))
}

/// The same rows from one copy. It takes the originals of whatever the copy lacks, and of each
/// super-extent of which it would need a lost extent. `None` if that leaves nothing of the copy.
pub(crate) async fn on_copy(
    table: &Table,
    original: &ScanExec,
    copy: usize,
) -> Result<Option<ScanExec>> {
    let store = &original.scan.shared.store;
    let mut usable: BTreeSet<usize> = (0..table.copies.super_extents.len()).collect();
    while !usable.is_empty() {
        let lineage = Arc::new(lineage(table, copy, &usable)?);
        let covered: HashSet<_> =
            lineage.sources.iter().flat_map(|all| all.iter()).map(|s| s.id).collect();
        let extents =
            table.copies.extents().filter(|extent| lineage.extents.contains_key(&extent.id));
        let others = table.objects.iter().filter(|object| !covered.contains(&object.id));
        let objects: Arc<[_]> = extents.chain(others).cloned().collect();
        let request = ScanRequest {
            label: format!(
                "{}, copy={}",
                original.scan.request.label, lineage.axes[0].dimension.column
            ),
            objects: objects.clone(),
            lineage: Some(lineage.clone()),
            ..original.scan.request.clone()
        };
        // The manifests of a copy may be out of reach while those of the originals are not.
        let Ok(exec) = ScanExec::plan(original.scan.for_other(request)?).await else { break };
        let needed: BTreeSet<usize> = exec.row_groups.iter().map(|group| group.file).collect();
        let is_avoided = |at: &usize| {
            let is_slow = objects[*at].blocks().any(|(_, node, _)| store.slowness(node) > 1.0);
            is_slow || !store.is_in_reach(&objects[*at])
        };
        let lost = needed
            .into_iter()
            .filter(is_avoided)
            .filter_map(|at| lineage.extents.get(&objects[at].id));
        let lost: BTreeSet<usize> = lost.map(|(_, at)| *at).collect();
        if lost.is_empty() {
            return Ok(Some(exec));
        }
        usable = usable
            .into_iter()
            .enumerate()
            .filter(|(at, _)| !lost.contains(at))
            .map(|kept| kept.1)
            .collect();
    }
    Ok(None)
}

fn lineage(table: &Table, copy: usize, usable: &BTreeSet<usize>) -> Result<Lineage> {
    let (mut extents, mut sources) = (HashMap::new(), Vec::new());
    for super_extent in usable.iter().map(|&at| &table.copies.super_extents[at]) {
        let own =
            super_extent.extents.iter().filter(|(extent, _)| extent.dimension as usize == copy);
        extents.extend(own.map(|(extent, object)| (object.id, (extent.clone(), sources.len()))));
        sources.push(super_extent.sources.clone());
    }
    Ok(Lineage { axes: Axis::of_copy(table, copy)?, extents, sources })
}
