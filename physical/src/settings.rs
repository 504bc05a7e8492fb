//! What SET may change for a connection.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::execution::{FunctionRegistry, SessionState};

pub(crate) const SCHEMA: &str = "datafusion.catalog.default_schema";
const TIME_ZONE: &str = "datafusion.execution.time_zone";
/// Options that only shape a plan. Others reach the server's files, memory or catalog.
const OPEN_FAMILIES: [&str; 3] = ["facstore.", "datafusion.optimizer.", "datafusion.explain."];
const BOUNDED: [(&str, usize); 3] = [
    ("datafusion.execution.target_partitions", 256),
    ("datafusion.execution.batch_size", 1 << 20),
    ("datafusion.optimizer.max_passes", 10),
];
/// Settings travel in a header with every request.
const MAX_BYTES: usize = 2048;

/// The options that differ from their defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings(pub BTreeMap<String, String>);

impl Settings {
    pub(crate) fn full_name(name: &str) -> &str {
        if matches!(name, "schema" | "search_path") { SCHEMA } else { name }
    }

    /// `None` restores the default.
    pub fn set(&mut self, name: &str, value: Option<String>) {
        let name = Self::full_name(name);
        match value {
            Some(value) => self.0.insert(name.into(), value),
            None => self.0.remove(name),
        };
    }

    /// Where bare table names are looked up.
    pub fn schema(&self) -> &str {
        self.0.get(SCHEMA).map_or(facstore_catalog::DEFAULT_SCHEMA, String::as_str)
    }

    /// `base` with these settings. They come from the client, so they are checked each time.
    pub(crate) fn apply(&self, base: &SessionState) -> Result<SessionState> {
        if self.0.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_BYTES {
            return plan_err!("a connection's settings may take {MAX_BYTES} bytes; RESET some");
        }
        let mut state = base.clone();
        for (name, value) in &self.0 {
            check(name, value)?;
            state.config_mut().options_mut().set(name, value)?;
        }
        // This one drops rows in DataFusion 55, and its umbrella option would switch it back on.
        if state.config_options().optimizer.enable_aggregate_dynamic_filter_pushdown {
            state.config_mut().options_mut().optimizer.enable_aggregate_dynamic_filter_pushdown =
                false;
        }
        if self.0.contains_key(TIME_ZONE) {
            let functions = state.scalar_functions().values();
            let zoned: Vec<_> = functions
                .filter_map(|f| f.inner().with_updated_config(state.config_options()))
                .collect();
            zoned
                .into_iter()
                .try_for_each(|function| state.register_udf(Arc::new(function)).map(drop))?;
        }
        state.mark_start_execution();
        Ok(state)
    }
}

fn check(name: &str, value: &str) -> Result<()> {
    match BOUNDED.iter().find(|(bounded, _)| *bounded == name) {
        Some((_, most)) if value.parse().is_ok_and(|number| (1..=*most).contains(&number)) => {
            Ok(())
        }
        Some((_, most)) => plan_err!("{name} must be from 1 to {most}"),
        None if name == TIME_ZONE => Ok(arrow::array::timezone::Tz::from_str(value).map(drop)?),
        None if name == SCHEMA || OPEN_FAMILIES.iter().any(|family| name.starts_with(family)) => {
            Ok(())
        }
        None => plan_err!(
            "{name:?} cannot be set; facstore.pushdown, facstore.distribute, facstore.copies, facstore.cache, schema, the time zone and DataFusion's optimizer options can"
        ),
    }
}
