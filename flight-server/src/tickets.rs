//! Prepared statements and tickets. The client keeps both, signed for its user.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrow::ipc::convert::try_schema_from_ipc_buffer;
use bytes::Bytes;
use facstore_codec::ipc::decode_batches;
use facstore_codec::parquet_file::without_panic;
use facstore_physical::Request;
use prost::Message;

use crate::Result;
use crate::auth::{Identity, Purpose, Sealed};
use crate::status::invalid;

/// A prepared statement. It is planned anew each time it runs, so it follows its tables, and it
/// grants nothing: it runs with the rights of whoever presents it.
#[derive(Clone, Message)]
pub(crate) struct Handle {
    #[prost(string, tag = "1")]
    pub(crate) sql: String,
    /// An Arrow IPC stream, once bound.
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) parameters: Bytes,
    /// Random, for a statement that was prepared.
    #[prost(fixed64, tag = "3")]
    pub(crate) number: u64,
}

#[derive(Message)]
pub(crate) struct Ticket {
    /// Absent for a statement that has already run.
    #[prost(message, optional, tag = "1")]
    pub(crate) query: Option<Handle>,
    #[prost(btree_map = "string, string", tag = "2")]
    pub(crate) settings: BTreeMap<String, String>,
    /// What the client was promised.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) schema: Bytes,
    /// Random, so that a cancellation means this one query.
    #[prost(fixed64, tag = "4")]
    pub(crate) number: u64,
}

impl Handle {
    pub(crate) fn new(sql: String) -> Self {
        Self { sql, ..Self::default() }
    }

    pub(crate) fn open(signed: &[u8], user: &Identity) -> Result<Self> {
        Sealed::verify(signed, Purpose::Handle, |_| Some(user.key.clone()))
            .and_then(|sealed| Self::decode(sealed.content).ok())
            .ok_or_else(|| invalid("this is not one of your prepared statements"))
    }

    pub(crate) fn seal(&self, user: &Identity) -> Bytes {
        Sealed::new("", Duration::MAX, self).sign(Purpose::Handle, &user.key).into()
    }

    pub(crate) fn request(&self, user: &Identity) -> Result<Request> {
        Ok(Request {
            sql: self.sql.clone(),
            parameters: decode_batches(self.parameters.clone()).map_err(invalid)?,
            settings: user.settings.clone(),
            caller: user.role.caller(&user.name),
            ..Request::default()
        })
    }
}

impl Ticket {
    pub(crate) fn open(signed: &[u8], user: &Identity) -> Result<Self> {
        let key_of = |name: &str| (name == user.name).then(|| user.key.clone());
        match Sealed::verify(signed, Purpose::Ticket, key_of) {
            None => Err(invalid("this ticket was not issued to you by this store")),
            Some(sealed) if sealed.time_left().is_zero() => {
                Err(invalid("the ticket has expired; run the query again"))
            }
            Some(sealed) => Self::decode(sealed.content).map_err(invalid),
        }
    }

    pub(crate) fn promised_schema(&self) -> Result<SchemaRef> {
        let decoded = without_panic(|| try_schema_from_ipc_buffer(&self.schema));
        Ok(decoded.map_err(invalid)?.map_err(invalid)?.into())
    }
}
