//! From the dimensions that were asked for to their boundaries and nodes.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use facstore_catalog::{CatalogError, Dimension, Table, TableName, spelling};
use facstore_store::{Pin, Store};

use super::boundaries::draw;
use crate::column::ColumnId;
use crate::external;
use crate::lineage::{Axis, can_be_cut};
use crate::scan::Reader;

const MAX_DIMENSIONS: usize = 3;

#[derive(Clone, Debug)]
pub struct Wanted {
    pub column: String,
    /// Another table's dimension, whose boundaries and nodes it is to share.
    pub like: Option<(TableName, String)>,
}

/// A dimension, as far as it is known without reading the table.
pub(super) struct Draft {
    column: ColumnId,
    known: Option<Dimension>,
    is_shared: bool,
}

/// By its name in any letter case.
pub(super) async fn open(store: &Store, typed: &TableName) -> Result<(Arc<Table>, Pin)> {
    let names = store.catalog().names().await.map_err(external)?;
    let name = names.resolve(typed.schema(), typed.name()).map_err(external)?;
    match store.open_table(&name).await.map_err(external)? {
        Some((table, _)) if table.location.is_some() => {
            Err(external(CatalogError::External(name.to_string())))
        }
        Some(opened) => Ok(opened),
        None => Err(external(CatalogError::Missing(format!("table {name}")))),
    }
}

fn column(table: &Table, typed: &str) -> Result<ColumnId> {
    let names = table.schema.fields().iter().map(|field| field.name().as_str());
    let found = table.schema.index_of(spelling(typed, names));
    found.map_err(|_| plan_datafusion_err!("table {} has no column {typed:?}", table.name))
}

fn dimension_of(table: &Table, column: ColumnId) -> Option<&Dimension> {
    let name = table.schema.field(column).name();
    table.copies.design.dimensions.iter().find(|dimension| dimension.column == *name)
}

pub(super) async fn draft(store: &Store, table: &Table, wanted: &[Wanted]) -> Result<Vec<Draft>> {
    if !(1..=MAX_DIMENSIONS).contains(&wanted.len()) {
        return plan_err!(
            "table {} needs 1 to {MAX_DIMENSIONS} dimensions, not {}; name them with --dimensions",
            table.name,
            wanted.len()
        );
    }
    let mut drafts = Vec::<Draft>::new();
    for Wanted { column: typed, like } in wanted {
        let id = column(table, typed)?;
        let (name, data_type) = (table.schema.field(id).name(), table.schema.field(id).data_type());
        if !can_be_cut(data_type) {
            return plan_err!("column {name:?} of type {data_type} cannot be a dimension");
        }
        if drafts.iter().any(|earlier| earlier.column == id) {
            return plan_err!("column {name:?} is given twice");
        }
        let known = match like {
            Some((other, theirs)) => {
                let (other, _) = open(store, other).await?;
                let Some(shared) = dimension_of(&other, column(&other, theirs)?) else {
                    return plan_err!("optimize table {} on {theirs:?} first", other.name);
                };
                let shared = Dimension { column: name.clone(), ..shared.clone() };
                if Axis::of(&shared, &table.schema).is_err() {
                    return plan_err!(
                        "{name:?} is {data_type} and {theirs:?} is not, so they cannot share boundaries"
                    );
                }
                Some(shared)
            }
            // Those drawn for an empty table, or for another type, are drawn again.
            None => dimension_of(table, id)
                .filter(|own| Axis::of(own, &table.schema).is_ok_and(|axis| axis.has_cuts()))
                .cloned(),
        };
        drafts.push(Draft { column: id, known, is_shared: like.is_some() });
    }
    Ok(drafts)
}

/// Whether the table's copies are surely as drafted.
pub(super) fn is_current(table: &Table, drafts: &[Draft]) -> bool {
    drafts.iter().map(|draft| draft.known.as_ref()).eq(table
        .copies
        .design
        .dimensions
        .iter()
        .map(Some))
}

/// A dimension that stays keeps its boundaries, which other tables may share.
pub(super) async fn finish(
    reader: &Reader,
    table: &Table,
    drafts: Vec<Draft>,
) -> Result<Vec<Dimension>> {
    let old = &table.copies.design.dimensions;
    let name = |draft: &Draft| table.schema.field(draft.column).name();
    let shared =
        drafts.iter().filter(|draft| draft.is_shared).filter_map(|draft| draft.known.as_ref());
    let taken: Vec<u32> = shared.clone().flat_map(|dimension| dimension.nodes.clone()).collect();
    let mut free =
        reader.shared.store.copy_nodes(&taken, drafts.len() - shared.count()).into_iter();
    let keeps_nodes = drafts.len() == old.len()
        && drafts.iter().zip(old).all(|(draft, old)| {
            *name(draft) == old.column && (!draft.is_shared || draft.known.as_ref() == Some(old))
        });
    let mut dimensions = Vec::new();
    for (at, draft) in drafts.iter().enumerate() {
        let nodes = match &draft.known {
            _ if keeps_nodes => old[at].nodes.clone(),
            Some(shared) if draft.is_shared => shared.nodes.clone(),
            _ => free.next().unwrap_or_default(),
        };
        let (cuts, partitions) = match &draft.known {
            Some(known) => (known.cuts.clone(), known.partitions),
            None => draw(reader, table, draft.column, nodes.len()).await?,
        };
        dimensions.push(Dimension { column: name(draft).clone(), cuts, partitions, nodes });
    }
    Ok(dimensions)
}
