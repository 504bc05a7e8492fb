//! Proposing dimensions from what the recent queries filtered and joined on.

use std::collections::BTreeMap;

use facstore_catalog::{Table, TableName};

use crate::column::ColumnId;
use crate::lineage::can_be_cut;

const MOST_PER_TABLE: usize = 3;
/// A join without a shuffle counts for this share of the bytes that its table's scan covers.
const JOIN_SHARE: f64 = 0.5;

type Column = (TableName, String);

/// What one query does with columns that could be dimensions.
#[derive(Clone, Debug, Default)]
pub(crate) struct Uses {
    scanned: BTreeMap<TableName, f64>,
    /// With the bytes that a copy would have pruned.
    filters: BTreeMap<Column, f64>,
    joins: BTreeMap<Column, Column>,
}

#[derive(Clone, Debug)]
pub struct Suggestion {
    pub table: TableName,
    pub column: String,
    pub queries: u64,
    /// Estimated, over those queries.
    pub saved_bytes: u64,
    /// A dimension that is suggested earlier, and that this one is joined to.
    pub like: Option<(TableName, String)>,
}

fn candidate(table: &Table, id: ColumnId) -> Option<Column> {
    let field = table.schema.fields().get(id).filter(|field| can_be_cut(field.data_type()))?;
    table.location.is_none().then(|| (table.name.clone(), field.name().clone()))
}

impl Uses {
    /// For a scan of the originals. A query may be planned twice, so nothing here adds up.
    pub(crate) fn note_scan(
        &mut self,
        table: &Table,
        bytes: f64,
        passing_shares: impl IntoIterator<Item = (ColumnId, f64)>,
    ) {
        let scanned = self.scanned.entry(table.name.clone()).or_default();
        *scanned = scanned.max(bytes);
        for (id, passing_share) in passing_shares {
            if let Some(column) = candidate(table, id) {
                let saved = self.filters.entry(column).or_default();
                *saved = saved.max(bytes * (1.0 - passing_share));
            }
        }
    }

    pub(crate) fn note_join(&mut self, sides: [(&Table, ColumnId); 2]) {
        let [left, right] = sides.map(|(table, id)| candidate(table, id));
        let [own, other] =
            sides.map(|(table, id)| table.schema.fields().get(id).map(|f| f.data_type()));
        if let Some((left, right)) = left.zip(right).filter(|_| own == other) {
            self.joins.extend([(left.clone(), right.clone()), (right, left)]);
        }
    }
}

/// By table, those with the most to gain first.
pub(crate) fn suggest(queries: impl Iterator<Item = Uses>) -> Vec<Suggestion> {
    let mut tallies = BTreeMap::<Column, (u64, f64, Option<Column>)>::new();
    for Uses { scanned, mut filters, joins } in queries {
        for column in joins.keys() {
            *filters.entry(column.clone()).or_default() +=
                JOIN_SHARE * scanned.get(&column.0).unwrap_or(&0.0);
        }
        for (column, saved) in filters.into_iter().filter(|(_, saved)| *saved >= 1.0) {
            let partner = joins.get(&column).cloned();
            let tally = tallies.entry(column).or_default();
            *tally = (tally.0 + 1, tally.1 + saved, partner.or(tally.2.take()));
        }
    }
    let mut tables = BTreeMap::<TableName, Vec<Suggestion>>::new();
    for ((table, column), (queries, saved, like)) in tallies {
        let suggestion =
            Suggestion { table: table.clone(), column, queries, saved_bytes: saved as u64, like };
        tables.entry(table).or_default().push(suggestion);
    }
    let mut tables: Vec<_> = tables.into_values().collect();
    for of_table in &mut tables {
        of_table.sort_by_key(|each| std::cmp::Reverse(each.saved_bytes));
        of_table.truncate(MOST_PER_TABLE);
    }
    tables
        .sort_by_key(|all| std::cmp::Reverse(all.iter().map(|each| each.saved_bytes).sum::<u64>()));
    let mut suggestions = Vec::<Suggestion>::new();
    for mut each in tables.into_iter().flatten() {
        let is_earlier = |(table, column): &Column| {
            *table != each.table
                && suggestions.iter().any(|s| s.table == *table && s.column == *column)
        };
        each.like = each.like.clone().filter(is_earlier);
        suggestions.push(each);
    }
    suggestions
}
