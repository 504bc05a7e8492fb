//! The `facstore.*` options of a connection.

use std::fmt;

use datafusion::common::{Result, plan_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    /// Wherever that is expected to be quicker.
    Auto,
    Always,
    Never,
}

impl Mode {
    pub(crate) const ALL: [Self; 3] = [Self::Auto, Self::Always, Self::Never];
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Whether nodes work on their chunks. If not, the coordinator fetches them and does it all.
    pub(crate) pushdown: Mode,
    /// Whether joins and aggregations run across the nodes.
    pub(crate) distribute: Mode,
    /// Whether scans, joins and groupings use the copies of optimized tables.
    pub(crate) copies: Mode,
    pub(crate) cache: bool,
    /// Follows DataFusion's own option.
    pub(crate) has_time_zone: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            pushdown: Mode::Auto,
            distribute: Mode::Auto,
            copies: Mode::Auto,
            cache: true,
            has_time_zone: false,
        }
    }
}

impl Options {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        let own = config.extensions.get::<Self>().copied().unwrap_or_default();
        Self { has_time_zone: config.execution.time_zone.is_some(), ..own }
    }

    /// The caches are the nodes', so a query that does not use the nodes does without them.
    pub(crate) fn uses_cache(&self) -> bool {
        self.cache && self.pushdown != Mode::Never
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Always => "always",
            Self::Never => "never",
        })
    }
}

impl ConfigExtension for Options {
    const PREFIX: &'static str = "facstore";
}

impl ExtensionOptions for Options {
    fn as_any(&self) -> &dyn std::any::Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn std::any::Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(*self)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let lowered = value.to_ascii_lowercase();
        let mode = || match Mode::ALL.into_iter().find(|mode| mode.to_string() == lowered) {
            Some(mode) => Ok(mode),
            None => plan_err!("facstore.{name} is 'auto', 'always' or 'never', not {value:?}"),
        };
        match (name, lowered.as_str()) {
            ("pushdown", _) => self.pushdown = mode()?,
            ("distribute", _) => self.distribute = mode()?,
            ("copies", _) => self.copies = mode()?,
            ("cache", "on" | "true") => self.cache = true,
            ("cache", "off" | "false") => self.cache = false,
            ("cache", _) => return plan_err!("facstore.cache is 'on' or 'off', not {value:?}"),
            _ => {
                return plan_err!(
                    "\"facstore.{name}\" cannot be set; facstore.pushdown, facstore.distribute, \
                     facstore.copies and facstore.cache can"
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: String, description| ConfigEntry {
            key: format!("facstore.{name}"),
            value: Some(value),
            description,
        };
        let cache = if self.cache { "on" } else { "off" };
        vec![
            entry(
                "pushdown",
                self.pushdown.to_string(),
                "Whether nodes filter, project and aggregate their chunks: auto, always or never",
            ),
            entry(
                "distribute",
                self.distribute.to_string(),
                "Whether joins and aggregations run across a cluster's nodes: auto, always or never",
            ),
            entry(
                "copies",
                self.copies.to_string(),
                "Whether queries read the copies of optimized tables: auto, always or never",
            ),
            entry(
                "cache",
                cache.into(),
                "Whether scans use the nodes' caches of decoded chunks: on or off",
            ),
        ]
    }
}
