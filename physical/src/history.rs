//! The engine's running and recent statements.

use std::sync::Arc;

use crate::query_log::{End, Observer, Query};
use crate::suggest::suggest;
use crate::{Caller, Engine, QueryInfo, ScanTrace, Suggestion};

impl Engine {
    /// The oldest first.
    pub fn queries(&self, caller: &Caller) -> Vec<QueryInfo> {
        self.shared.log.seen_by(caller).iter().map(|query| query.info()).collect()
    }

    /// Says whether a statement with this ticket was running here.
    pub fn cancel(&self, ticket: u64) -> bool {
        cancel(self.shared.log.recent(), |query| query.ticket == Some(ticket))
    }

    /// The same by [`QueryInfo::id`], for a statement that the caller may see.
    pub fn cancel_listed(&self, caller: &Caller, id: u64) -> bool {
        cancel(self.shared.log.seen_by(caller), |query| query.id == id)
    }

    /// Of the last statement with this ticket.
    pub fn take_traces(&self, ticket: u64) -> Option<(QueryInfo, Vec<ScanTrace>)> {
        let query =
            self.shared.log.recent().into_iter().rfind(|query| query.ticket == Some(ticket))?;
        Some((query.info(), query.take_traces()))
    }

    /// There can be one observer. It hears of each later statement as that ends, and must be quick.
    pub fn observe(&self, observer: impl Fn(&QueryInfo) + Send + Sync + 'static) {
        self.shared.log.observer.get_or_init(|| Observer(Arc::new(observer)));
    }

    pub fn suggest(&self, caller: &Caller) -> Vec<Suggestion> {
        let mut queries = self.shared.log.seen_by(caller);
        queries.retain(|query| matches!(query.end.get(), Some((_, End::Finished { .. }))));
        suggest(queries.iter().map(|query| query.uses().clone()))
    }
}

fn cancel(mut queries: Vec<Arc<Query>>, is_meant: impl Fn(&Query) -> bool) -> bool {
    queries.retain(|query| is_meant(query) && query.end.get().is_none());
    queries.iter().for_each(|query| query.cancel());
    !queries.is_empty()
}
