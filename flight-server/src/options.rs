//! Flight's session options, which are the settings that SET changes.
//!
//! arrow-flight lacks these messages. Their field numbers are those of Flight.proto.

use std::collections::BTreeMap;

use bytes::Bytes;
use facstore_physical::{CATALOG_NAME, Settings};
use prost::{Message, Oneof};

use crate::session::Session;
use crate::status::invalid;
use crate::{Result, Server};

const INVALID_NAME: i32 = 1;
const INVALID_VALUE: i32 = 2;
const CLOSED: i32 = 1;

#[derive(Message)]
struct Options {
    #[prost(btree_map = "string, message", tag = "1")]
    options: BTreeMap<String, OptionValue>,
}

#[derive(Clone, PartialEq, Message)]
struct OptionValue {
    /// Absent to restore the default.
    #[prost(oneof = "Value", tags = "1, 2, 3, 4, 5")]
    value: Option<Value>,
}

#[derive(Clone, PartialEq, Oneof)]
enum Value {
    #[prost(string, tag = "1")]
    Text(String),
    #[prost(bool, tag = "2")]
    Flag(bool),
    #[prost(sfixed64, tag = "3")]
    Integer(i64),
    #[prost(double, tag = "4")]
    Double(f64),
    #[prost(message, tag = "5")]
    List(()),
}

#[derive(Message)]
struct Errors {
    #[prost(btree_map = "string, message", tag = "1")]
    errors: BTreeMap<String, i32>,
}

impl Server {
    pub(crate) fn set_options(&self, body: Bytes, session: &mut Session) -> Result<Bytes> {
        let mut errors = BTreeMap::new();
        for (name, OptionValue { value }) in Options::decode(body).map_err(invalid)?.options {
            let text = value.map(|value| match value {
                Value::Text(text) => text,
                Value::Flag(flag) => flag.to_string(),
                Value::Integer(number) => number.to_string(),
                Value::Double(number) => number.to_string(),
                Value::List(()) => "a list".into(),
            });
            let mut changed = session.settings().clone();
            changed.set(&name, text.clone());
            let is_known = name == "catalog" || self.engine.knows_setting(&name);
            if name == "catalog" && text.is_none_or(|text| text.is_empty() || text == CATALOG_NAME)
            {
                continue;
            }
            match self.engine.check(&changed) {
                Ok(()) => session.set(changed),
                Err(_) => {
                    _ = errors.insert(name, if is_known { INVALID_VALUE } else { INVALID_NAME })
                }
            }
        }
        Ok(Errors { errors }.encode_to_vec().into())
    }
}

pub(crate) fn get_options(settings: &Settings) -> Bytes {
    let standard = [("catalog", CATALOG_NAME), ("schema", settings.schema())];
    let all =
        settings.0.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(standard);
    let options = all
        .map(|(name, value)| (name.into(), OptionValue { value: Some(Value::Text(value.into())) }));
    Options { options: options.collect() }.encode_to_vec().into()
}

/// The settings are all that a session has.
pub(crate) fn close_session(session: &mut Session) -> Bytes {
    session.set(Settings::default());
    CLOSED.encode_to_vec().into()
}
