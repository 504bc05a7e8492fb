//! The copies of optimized tables.
//!
//! No write to a table has to know of them. Whether a super-extent still counts is worked out from
//! each snapshot, so a copy can never show a row that the snapshot lacks.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{FieldRef, Schema};
use facstore_codec::{ObjectId, table_schema};

use crate::change::{Prepared, removals};
use crate::extent_key::{EXTENTS, ExtentKey};
use crate::records::{self, COPIES, Record, TableRecord, object_key, table_key};
use crate::{
    Catalog, CatalogError, Design, Dimension, Entry, ExtentRecord, NewObject, ObjectRecord, Result,
    Span, SuperExtentRecord, TableName, Txn, Value,
};

#[derive(Debug, Default)]
pub struct Copies {
    /// Without dimensions if the table is not optimized.
    pub design: Design,
    /// No two have a source in common.
    pub super_extents: Vec<SuperExtent>,
    /// The ids of the others.
    pub stale: Vec<String>,
}

/// Some of a table's objects, and their rows once more for each dimension.
#[derive(Debug)]
pub struct SuperExtent {
    pub id: String,
    pub sources: Arc<[Arc<ObjectRecord>]>,
    pub extents: Vec<(ExtentRecord, Arc<ObjectRecord>)>,
}

/// Each takes the upload's objects for the extents.
#[derive(Clone, Debug)]
pub enum CopyChange {
    /// All copies so far go stale.
    Define(Vec<Dimension>),
    /// Ids sort by time, and a super-extent makes older ones with any of its sources stale.
    Add(String, SuperExtentRecord),
    /// Replaces extents of a super-extent, unless that is gone.
    Mend(String),
    Remove(String),
}

impl Copies {
    /// The records of a table's super-extents, and those of their extents.
    pub(crate) fn spans(table: &TableName) -> [Span; 2] {
        let prefixes = [COPIES.into(), object_key(EXTENTS)];
        prefixes.map(|kind: String| Span::prefix(&(kind + &table.prefix())))
    }

    pub(crate) fn of(
        (table, schema, objects): (&TableName, &Schema, &[Arc<ObjectRecord>]),
        design: Design,
        [found, extents]: [&[Entry]; 2],
    ) -> Result<Self> {
        let mut copies = Self { design, ..Self::default() };
        if found.is_empty() {
            return Ok(copies);
        }
        let mut uncovered: HashMap<_, _> =
            objects.iter().map(|object| (object.id, object)).collect();
        let extents = extents.iter().map(|e| ObjectRecord::open(e).map(|o| (o.key.clone(), o)));
        let mut extents = extents.collect::<Result<HashMap<_, _>>>()?;
        for entry in found.iter().rev() {
            let id = entry.key.rsplit('/').next().unwrap_or_default().to_owned();
            let record = SuperExtentRecord::open(entry)?;
            let source =
                |id: &Vec<u8>| Some(Arc::clone(uncovered.get(&ObjectId::from_slice(id).ok()?)?));
            let sources: Option<Arc<[_]>> = record.sources.iter().map(source).collect();
            let with_object = |extent: ExtentRecord| {
                let ExtentRecord { dimension, partition, .. } = extent;
                let key = ExtentKey {
                    table: table.clone(),
                    super_extent: id.clone(),
                    dimension,
                    partition,
                };
                Some((extent, Arc::new(extents.remove(&key.to_string())?)))
            };
            let extents: Option<Vec<_>> = record.extents.into_iter().map(with_object).collect();
            let fits = record.design == copies.design.id && Self::fit(&record.columns, schema);
            match sources.zip(extents).filter(|_| fits) {
                Some((sources, extents)) => {
                    for source in sources.iter() {
                        uncovered.remove(&source.id);
                    }
                    copies.super_extents.push(SuperExtent { id, sources, extents });
                }
                None => copies.stale.push(id),
            }
        }
        copies.super_extents.reverse();
        Ok(copies)
    }

    /// Whether the table has these columns, unchanged. Any more are NULL in their sources too.
    pub fn fit(columns: &[u8], table: &Schema) -> bool {
        table_schema::merge([columns]).is_ok_and(|own| {
            // A new spelling takes over the values of the sources that use it.
            let is_new_spelling = |name: &str| {
                own.index_of(name).is_err()
                    && own.fields().iter().any(|f| f.name().to_lowercase() == name.to_lowercase())
            };
            let is_kept = |field: &FieldRef| {
                table
                    .field_with_name(field.name())
                    .is_ok_and(|f| f.data_type() == field.data_type())
            };
            own.fields().iter().all(is_kept)
                && !table.fields().iter().any(|f| is_new_spelling(f.name()))
        })
    }

    pub fn extents(&self) -> impl Iterator<Item = &Arc<ObjectRecord>> {
        self.super_extents.iter().flat_map(|each| &each.extents).map(|(_, object)| object)
    }
}

impl Catalog {
    /// The ids of all super-extents, stale or not, each with its table, which may be gone.
    pub async fn super_extents(&self) -> Result<BTreeSet<(TableName, String)>> {
        let [found] = self.read_complete([Span::prefix(COPIES).keys_only()]).await?;
        let describe = |entry: &Entry| {
            let mut parts = entry.key.split('/').skip(1);
            Some((TableName::new(parts.next()?, parts.next()?).ok()?, parts.next()?.into()))
        };
        Ok(found.iter().filter_map(describe).collect())
    }

    pub(crate) async fn prepare_copies(
        &self,
        name: &TableName,
        change: &CopyChange,
        added: &[NewObject],
    ) -> Result<Prepared> {
        let id = match change {
            CopyChange::Define(_) => "",
            CopyChange::Add(id, _) | CopyChange::Mend(id) | CopyChange::Remove(id) => id,
        };
        let (table_at, at) = (table_key(name), format!("{COPIES}{}{id}", name.prefix()));
        let extents = Span::prefix(&object_key(&format!("{EXTENTS}{}{id}/", name.prefix())));
        let [found, own, extents] =
            self.read_complete([Span::key(&table_at), Span::key(&at).keys_only(), extents]).await?;
        let mut table = records::first::<TableRecord>(&found)?.map(|found| found.record);
        let mut removed = extents.iter().map(ObjectRecord::open).collect::<Result<Vec<_>>>()?;
        let mut txn = Txn::default().expect(&table_at, records::revision(&found));
        txn = txn.expect(&at, records::revision(&own));
        match (change, &mut table) {
            (CopyChange::Remove(_) | CopyChange::Mend(_), _) if own.is_empty() => return Ok(None),
            (CopyChange::Remove(_), _) => txn = txn.write(at, Value::Deleted),
            (CopyChange::Mend(_), None) => return Ok(None),
            (CopyChange::Mend(_), _) => {
                removed.retain(|old| added.iter().any(|new| new.record.key == old.key))
            }
            (_, None) => return Err(CatalogError::Missing(format!("table {name}"))),
            (CopyChange::Add(_, record), _) => txn = txn.write(at, record.durable()),
            (CopyChange::Define(dimensions), Some(table)) => {
                table.check_not_external(name)?;
                let design = Design {
                    id: uuid::Uuid::new_v4().as_u64_pair().1,
                    dimensions: dimensions.clone(),
                };
                table.design = (!dimensions.is_empty()).then_some(design);
                table.check(name, "")?;
            }
        }
        let mut writes = removals(&removed);
        writes.extend(added.iter().map(|new| (object_key(&new.record.key), new.record.durable())));
        // A new revision tells coordinators that their copy of the table is out of date.
        writes.extend(table.map(|table| (table_at, table.durable())));
        txn.writes.extend(writes);
        Ok(Some((txn, removed)))
    }
}
