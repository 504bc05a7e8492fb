//! `optimize`: giving a table its copies, one super-extent and one commit at a time.
//!
//! What is left to do is worked out from the catalog, so a run can stop anywhere.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::{Result, exec_err, plan_err};
use facstore_catalog::{
    Copies, CopyChange, ExtentKey, ObjectRecord, SuperExtentRecord, Table, TableChange, TableName,
};
use facstore_codec::ObjectId;
use facstore_store::{Progress, Store};

use super::design::{self, Wanted};
use super::rebuild::rebuild;
use super::writer::write_copy;
use crate::context::Context;
use crate::external;
use crate::lineage::Axis;
use crate::parquet_writer::columns_of;
use crate::scan::Reader;

const SUPER_EXTENT_BYTES: u64 = 1 << 30;
/// Keeps a super-extent's record small.
const MAX_SOURCES: usize = 1000;
/// A super-extent up to this size is always made again together with new objects.
const SMALL_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug)]
pub struct Optimize {
    pub table: TableName,
    pub aim: Aim,
    /// Of the originals in one super-extent, unless one object is larger.
    pub super_extent_bytes: Option<u64>,
    pub is_dry_run: bool,
}

#[derive(Clone, Debug)]
pub enum Aim {
    Dimensions(Vec<Wanted>),
    /// Folds in what was written since, under the dimensions that the table has.
    CatchUp,
    Undo,
}

#[derive(Clone, Debug, Default)]
pub struct Optimized {
    pub copies: u64,
    /// What the table's own objects take, with their parity.
    pub stored_bytes: u64,
    pub copy_bytes_before: u64,
    /// After a dry run, this takes each new copy for as large as its originals.
    pub copy_bytes_after: u64,
    /// The super-extents that are made, and the rows in them.
    pub super_extents: u64,
    pub rows: u64,
}

type Objects = Vec<Arc<ObjectRecord>>;

fn bytes(objects: &[Arc<ObjectRecord>]) -> u64 {
    objects.iter().map(|object| object.size()).sum()
}

fn copy_bytes(table: &Table) -> u64 {
    table.copies.extents().map(|extent| extent.stored_bytes()).sum()
}

pub(crate) async fn optimize(
    context: &Context,
    request: &Optimize,
    progress: &Progress,
) -> Result<Optimized> {
    let store = &context.shared.store;
    let (mut table, pin) = design::open(store, &request.table).await?;
    let mut report = Optimized {
        stored_bytes: table.objects.iter().map(|object| object.stored_bytes()).sum(),
        copy_bytes_before: copy_bytes(&table),
        ..Optimized::default()
    };
    let as_wanted =
        |own: &facstore_catalog::Dimension| Wanted { column: own.column.clone(), like: None };
    let wanted = match &request.aim {
        Aim::Dimensions(wanted) => wanted.clone(),
        Aim::CatchUp => table.copies.design.dimensions.iter().map(as_wanted).collect(),
        Aim::Undo => {
            if !request.is_dry_run {
                drop(pin);
                commit(store, &table.name, CopyChange::Define(Vec::new())).await?;
            }
            return Ok(report);
        }
    };
    let drafts = design::draft(store, &table, &wanted).await?;
    if !Copies::fit(&columns_of(&table.schema)?.0, &table.schema) {
        return plan_err!("a copy of table {} would not have the same types", table.name);
    }
    let mut is_current = design::is_current(&table, &drafts);
    if !is_current && !request.is_dry_run {
        let dimensions = design::finish(&reader(context, &table), &table, drafts).await?;
        if dimensions != table.copies.design.dimensions {
            commit(store, &table.name, CopyChange::Define(dimensions)).await?;
            table = design::open(store, &table.name).await?.0;
        }
        is_current = true;
    }
    drop(pin);

    let kept = if is_current { &table.copies.super_extents[..] } else { &[] };
    let steps = steps(&table, kept, request.super_extent_bytes.unwrap_or(SUPER_EXTENT_BYTES));
    (report.copies, report.super_extents) = (wanted.len() as u64, steps.len() as u64);
    report.rows = steps.iter().flatten().filter_map(|object| object.rows).sum();
    if request.is_dry_run {
        let covered: u64 = kept.iter().map(|each| bytes(&each.sources)).sum();
        let new = (bytes(&table.objects) - covered) * report.copies;
        report.copy_bytes_after = new + if is_current { report.copy_bytes_before } else { 0 };
        return Ok(report);
    }
    progress.expect(steps.len() * wanted.len());
    for sources in steps {
        build(context, &table, sources.iter().map(|object| object.id).collect(), progress).await?;
    }
    let (table, _) = design::open(store, &table.name).await?;
    bring_home(context, &table).await?;
    report.copy_bytes_after = copy_bytes(&table);
    Ok(report)
}

fn reader(context: &Context, table: &Table) -> Reader {
    Reader {
        shared: context.shared.clone(),
        counters: context.query.new_scan(),
        schema: table.schema.clone(),
    }
}

async fn commit(store: &Store, table: &TableName, change: CopyChange) -> Result<()> {
    store
        .begin_writing()
        .commit(&TableChange::Copies(table.clone(), change))
        .await
        .map_err(external)?;
    store.drop_stale_copies().await.map_err(external)
}

/// The sources of each super-extent to make. The last takes in those that are not much larger than
/// itself, so that frequent runs neither leave many small ones nor write a row very often.
fn steps(table: &Table, kept: &[facstore_catalog::SuperExtent], most_bytes: u64) -> Vec<Objects> {
    let covered: HashSet<_> =
        kept.iter().flat_map(|each| each.sources.iter()).map(|s| s.id).collect();
    let fits = |step: &Objects, more: &[Arc<ObjectRecord>]| {
        step.len() + more.len() <= MAX_SOURCES && bytes(step) + bytes(more) <= most_bytes
    };
    let mut steps = Vec::<Objects>::new();
    for object in table.objects.iter().filter(|object| !covered.contains(&object.id)) {
        match steps.last_mut().filter(|last| fits(last, std::slice::from_ref(object))) {
            Some(last) => last.push(object.clone()),
            None => steps.push(vec![object.clone()]),
        }
    }
    let mut older: Vec<_> = kept.iter().map(|each| &each.sources).collect();
    older.sort_by_cached_key(|sources| bytes(sources));
    if let Some(last) = steps.last_mut() {
        for sources in older {
            if fits(last, sources) && bytes(sources) <= SMALL_BYTES.max(2 * bytes(last)) {
                last.extend(sources.iter().cloned());
            }
        }
    }
    steps
}

/// On a snapshot of its own, so that a long run keeps no deleted object from being collected.
async fn build(
    context: &Context,
    planned: &Table,
    ids: HashSet<ObjectId>,
    progress: &Progress,
) -> Result<()> {
    let store = &context.shared.store;
    let (table, _pin) = design::open(store, &planned.name).await?;
    let design = &table.copies.design;
    if design.id != planned.copies.design.id {
        return exec_err!(
            "the dimensions of table {} were changed while it was being optimized",
            table.name
        );
    }
    let sources: Arc<[_]> =
        table.objects.iter().filter(|object| ids.contains(&object.id)).cloned().collect();
    if sources.is_empty() {
        return Ok(());
    }
    let (id, reader) = (uuid::Uuid::now_v7().simple().to_string(), reader(context, &table));
    let (mut writing, mut extents) = (store.begin_writing(), Vec::new());
    for copy in 0..design.dimensions.len() {
        let axes = Axis::of_copy(&table, copy)?;
        let rows = reader.sorted(reader.scan_all(sources.clone(), None).await?, &axes)?;
        let key = ExtentKey {
            table: table.name.clone(),
            super_extent: id.clone(),
            dimension: copy as u32,
            partition: 0,
        };
        extents.extend(write_copy(&mut writing, (&reader, rows), &axes, key).await?);
        progress.step();
    }
    let record = SuperExtentRecord {
        design: design.id,
        columns: columns_of(&table.schema)?.0,
        sources: sources.iter().map(|source| source.id.as_bytes().into()).collect(),
        extents,
    };
    let change = TableChange::Copies(table.name.clone(), CopyChange::Add(id, record));
    writing.commit(&change).await.map_err(external)?;
    store.drop_stale_copies().await.map_err(external)
}

/// Extents that were written while their node was away.
async fn bring_home(context: &Context, table: &Table) -> Result<()> {
    for (extent, object) in table.copies.super_extents.iter().flat_map(|each| &each.extents) {
        let Some(dimension) = table.copies.design.dimensions.get(extent.dimension as usize) else {
            continue;
        };
        let home = context.shared.store.home(dimension, extent.partition, &[]).map_err(external)?;
        let is_away = |(_, node, _)| node != home && context.shared.store.is_ready(node);
        if object.blocks().any(is_away) {
            rebuild(&context.shared, object, context.query.new_scan()).await?;
        }
    }
    Ok(())
}
