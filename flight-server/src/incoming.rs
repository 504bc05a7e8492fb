//! Telling what a client's bytes ask for.

use arrow_flight::sql::{Any, Command as Sql};
use bytes::Bytes;
use facstore_client::protocol::Command;
use prost::Message;

use crate::Result;
use crate::status::invalid;

/// What a descriptor's command or a ticket holds.
pub(crate) enum Incoming {
    Command(Sql),
    /// From a plain Flight client, which has no protobuf at hand.
    Text(String),
}

impl Incoming {
    pub(crate) fn parse(bytes: Bytes) -> Result<Self> {
        let is_ours = |any: &Any| {
            ["type.googleapis.com/", "facstore."]
                .iter()
                .any(|prefix| any.type_url.starts_with(prefix))
        };
        match Any::decode(bytes.clone()).ok().filter(is_ours) {
            Some(any) => Sql::try_from(any).map(Self::Command).map_err(invalid),
            None => String::from_utf8(bytes.into())
                .map(Self::Text)
                .map_err(|_| invalid("this is neither SQL nor a Flight SQL command")),
        }
    }
}

pub(crate) fn json<C: Command>(body: &[u8]) -> Result<C> {
    serde_json::from_slice(body).map_err(|error| invalid(format!("malformed {}: {error}", C::NAME)))
}
