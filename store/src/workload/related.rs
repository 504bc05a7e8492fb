//! Where a table's latest data went, since that is what its next object will be scanned with.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use facstore_catalog::{Catalog, ObjectRecord, TableName};
use facstore_codec::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

const TABLES: u64 = 1000;
/// How long other coordinators' puts may go unnoticed.
const REREAD_AFTER: Duration = Duration::from_secs(10);
/// For a table with more, a coordinator goes by its own puts.
const MAX_READ_OBJECTS: usize = 1000;
/// Each object takes this part from the weight of those before it.
const FADING: u64 = 16;

#[derive(Debug)]
pub(crate) struct Recent {
    read_at: Instant,
    pub(crate) bytes: HashMap<NodeId, u64>,
}

impl Recent {
    pub(crate) fn add(&mut self, object: &ObjectRecord) {
        self.bytes.values_mut().for_each(|bytes| *bytes -= *bytes / FADING);
        for &(node, len) in object.stripes.iter().flat_map(|blocks| &blocks[..object.code.k()]) {
            *self.bytes.entry(node).or_default() += len;
        }
    }
}

#[derive(Debug)]
pub(crate) struct Related(moka::sync::Cache<TableName, Arc<Mutex<Recent>>>);

impl Default for Related {
    fn default() -> Self {
        Self(moka::sync::Cache::new(TABLES))
    }
}

impl Related {
    /// Empty for an object that is no table's.
    pub(crate) async fn to(&self, new: &ObjectRecord, catalog: &Catalog) -> Arc<Mutex<Recent>> {
        let empty =
            || Arc::new(Mutex::new(Recent { read_at: Instant::now(), bytes: HashMap::new() }));
        let Some(table) = TableName::of_key(&new.key).filter(|_| new.rows.is_some()) else {
            return empty();
        };
        let entry = self.0.entry_by_ref(&table).or_insert_with(empty);
        let lock = || entry.value().lock();
        if entry.is_fresh() || lock().read_at.elapsed() > REREAD_AFTER {
            lock().read_at = Instant::now();
            // A put finds out for itself if the catalog is gone.
            let objects = catalog.objects(&table.prefix(), "", MAX_READ_OBJECTS).await;
            if let Some(mut objects) = objects.ok().filter(|all| all.len() < MAX_READ_OBJECTS) {
                objects.sort_by_key(|object| object.created_micros);
                let mut recent = lock();
                recent.bytes.clear();
                objects.iter().for_each(|object| recent.add(object));
            }
        }
        entry.into_value()
    }
}
