//! `optimize`, and its suggestions.

use bytes::Bytes;
use facstore_catalog::TableName;
use facstore_client::protocol::{self, OptimizeReport};
use facstore_physical::{Aim, Caller, Optimize, Suggestion, Wanted};
use facstore_store::Progress;

use crate::status::{self, invalid};
use crate::upkeep::updates;
use crate::{Replies, Result, Server};

fn wanted(text: &str) -> Result<Wanted> {
    let Some((column, like)) = text.split_once('=') else {
        return Ok(Wanted { column: text.into(), like: None });
    };
    let form = || invalid(format!("{text:?} should be COLUMN or COLUMN=[SCHEMA.]TABLE.COLUMN"));
    let (table, theirs) = like.rsplit_once('.').ok_or_else(form)?;
    Ok(Wanted {
        column: column.into(),
        like: Some((TableName::parse(table).map_err(invalid)?, theirs.into())),
    })
}

impl Server {
    pub(crate) fn optimize(
        &self,
        asked: protocol::Optimize,
        caller: Caller,
    ) -> Result<Replies<Bytes>> {
        let aim = match (asked.undo, &asked.dimensions[..]) {
            (true, []) => Aim::Undo,
            (true, _) => return Err(invalid("undoing takes no dimensions")),
            (false, []) => Aim::CatchUp,
            (false, some) => {
                Aim::Dimensions(some.iter().map(|text| wanted(text)).collect::<Result<_>>()?)
            }
        };
        let request = Optimize {
            table: TableName::parse(&asked.table).map_err(invalid)?,
            aim,
            super_extent_bytes: asked.super_extent_bytes,
            is_dry_run: asked.dry_run,
        };
        let (engine, progress) = (self.engine.clone(), Progress::default());
        Ok(updates(progress.clone(), async move {
            let done = engine.optimize(&caller, request, progress).await.map_err(status::engine)?;
            let mut report = OptimizeReport::default();
            (report.copies, report.stored_bytes) = (done.copies, done.stored_bytes);
            report.copy_bytes_before = done.copy_bytes_before;
            report.copy_bytes_after = done.copy_bytes_after;
            (report.super_extents, report.rows) = (done.super_extents, done.rows);
            Ok(report)
        }))
    }

    pub(crate) fn suggest(&self, caller: &Caller) -> Vec<protocol::Suggestion> {
        let describe = |Suggestion { table, column, queries, saved_bytes, like }| {
            let mut info = protocol::Suggestion::default();
            let like = like.map(|(table, column)| format!("={table}.{column}"));
            (info.table, info.dimension) = (table.to_string(), column + &like.unwrap_or_default());
            (info.queries, info.saved_bytes) = (queries, saved_bytes);
            info
        };
        self.engine.suggest(caller).into_iter().map(describe).collect()
    }
}
