//! Flight's actions: what each is called, who may use it, and what runs it.

use arrow_flight::sql::{
    ActionCancelQueryRequest, ActionCancelQueryResult, ActionClosePreparedStatementRequest,
    ActionCreatePreparedStatementRequest, Any, Command as Sql, ProstMessageExt,
};
use arrow_flight::{
    Action, CancelFlightInfoRequest, CancelFlightInfoResult, CancelStatus, FlightInfo,
};
use bytes::Bytes;
use facstore_client::protocol::{self, Command, to_json};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::auth::Role::{self, Admin, Reader, Writer};
use crate::incoming::{Incoming, json};
use crate::session::Session;
use crate::status::{invalid, unsupported};
use crate::{Replies, Result, Server, one, options};

const CREATE_PREPARED: &str = "CreatePreparedStatement";
const CLOSE_PREPARED: &str = "ClosePreparedStatement";
const CANCEL: &str = "CancelFlightInfo";
const CANCEL_QUERY: &str = "CancelQuery";
const SET_OPTIONS: &str = "SetSessionOptions";
const GET_OPTIONS: &str = "GetSessionOptions";
const CLOSE_SESSION: &str = "CloseSession";

/// An action that is not listed here cannot run.
pub(crate) const ACTIONS: [(&str, Role, &str); 20] = [
    (CREATE_PREPARED, Reader, "Prepares a statement"),
    (CLOSE_PREPARED, Reader, "Closes a prepared statement"),
    (CANCEL, Reader, "Cancels a query"),
    (CANCEL_QUERY, Reader, "Cancels a query, for older clients"),
    (SET_OPTIONS, Reader, "Changes the connection's settings"),
    (GET_OPTIONS, Reader, "Shows the connection's settings"),
    (CLOSE_SESSION, Reader, "Forgets the connection's settings"),
    (protocol::List::NAME, Reader, "Lists objects"),
    (protocol::Inspect::NAME, Reader, "Shows how an object is stored"),
    (protocol::GetStatus::NAME, Reader, "Reports the store's health"),
    (protocol::Delete::NAME, Writer, "Deletes an object"),
    (protocol::Compact::NAME, Writer, "Merges a table's small objects"),
    (protocol::Optimize::NAME, Writer, "Makes or removes a table's partitioned copies"),
    (protocol::Suggest::NAME, Reader, "Proposes dimensions from recent queries"),
    (protocol::Scrub::NAME, Admin, "Verifies every block"),
    (protocol::Repair::NAME, Admin, "Rebuilds missing and damaged blocks"),
    (protocol::Drain::NAME, Admin, "Empties and retires a node"),
    (protocol::Rebalance::NAME, Admin, "Moves blocks to level the nodes and suit the workload"),
    (protocol::Gc::NAME, Admin, "Frees space that nothing needs"),
    (protocol::Recover::NAME, Admin, "Rebuilds a lost catalog"),
];

impl Server {
    pub(crate) async fn act(
        &self,
        Action { r#type: name, body }: Action,
        session: &mut Session,
    ) -> Result<Replies<Bytes>> {
        let (_, role, _) =
            ACTIONS.iter().find(|(known, ..)| *known == name).ok_or_else(|| unsupported(&name))?;
        session.require(*role)?;
        Ok(match name.as_str() {
            CREATE_PREPARED => {
                let request: ActionCreatePreparedStatementRequest = unpack(body)?;
                one(self.prepare(request.query, session).await?.as_any().encode_to_vec().into())
            }
            // A handle holds its own statement, so there is nothing to free.
            CLOSE_PREPARED => unpack::<ActionClosePreparedStatementRequest>(body)
                .map(|_| stream::empty().boxed())?,
            CANCEL => {
                let info = CancelFlightInfoRequest::decode(body)
                    .map_err(invalid)?
                    .info
                    .unwrap_or_default();
                one(CancelFlightInfoResult::new(self.cancel_flight(info, session)?)
                    .encode_to_vec()
                    .into())
            }
            CANCEL_QUERY => {
                let info = FlightInfo::decode(unpack::<ActionCancelQueryRequest>(body)?.info)
                    .map_err(invalid)?;
                // The older enumeration has the same numbers.
                one(ActionCancelQueryResult { result: self.cancel_flight(info, session)?.into() }
                    .as_any()
                    .encode_to_vec()
                    .into())
            }
            SET_OPTIONS => one(self.set_options(body, session)?),
            GET_OPTIONS => one(options::get_options(session.settings())),
            CLOSE_SESSION => one(options::close_session(session)),
            protocol::List::NAME => self.list(json(&body)?).map_ok(|page| to_json(&page)).boxed(),
            protocol::Inspect::NAME => one(to_json(&self.inspect(json(&body)?).await?)),
            protocol::GetStatus::NAME => one(to_json(&self.status().await?)),
            protocol::Delete::NAME => one(to_json(&self.delete(json(&body)?).await?)),
            protocol::Compact::NAME => self.compact(json(&body)?, session.caller()),
            protocol::Optimize::NAME => self.optimize(json(&body)?, session.caller())?,
            protocol::Suggest::NAME => one(to_json(&self.suggest(&session.caller()))),
            protocol::Scrub::NAME => self.scrub(),
            protocol::Repair::NAME => self.repair(),
            protocol::Drain::NAME => self.drain(json(&body)?),
            protocol::Rebalance::NAME => self.rebalance(json(&body)?),
            protocol::Gc::NAME => self.gc(),
            protocol::Recover::NAME => self.recover(json(&body)?),
            _ => return Err(unsupported(&name)),
        })
    }

    fn cancel_flight(&self, info: FlightInfo, session: &Session) -> Result<CancelStatus> {
        let ticket = info
            .endpoint
            .into_iter()
            .find_map(|endpoint| endpoint.ticket)
            .ok_or_else(|| invalid("the flight has no ticket"))?;
        match Incoming::parse(ticket.ticket)? {
            Incoming::Command(Sql::TicketStatementQuery(ticket)) => {
                self.cancel(&ticket.statement_handle, session)
            }
            _ => Ok(CancelStatus::NotCancellable),
        }
    }
}

fn unpack<M: ProstMessageExt>(body: Bytes) -> Result<M> {
    let message = Any::decode(body).map_err(invalid)?.unpack().map_err(invalid)?;
    message.ok_or_else(|| invalid(format!("expected a {}", M::type_url())))
}
