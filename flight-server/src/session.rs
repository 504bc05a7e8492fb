//! A connection's settings, kept by the client.
//!
//! ADBC adopts a token from any response, and JDBC and ODBC return cookies, so the settings go out
//! in both. Any node can then serve any call, and a client that never says goodbye costs nothing.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use facstore_physical::Settings;
use prost::Message;
use tonic::Response;
use tonic::metadata::MetadataMap;

use crate::Result;
use crate::status::internal;

const COOKIE: &str = "facstore_session=";
const PREFIX: &str = "fac1.";

#[derive(Message)]
struct Token {
    #[prost(btree_map = "string, string", tag = "1")]
    settings: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Session {
    pub(crate) settings: Settings,
    /// Whether the client must be told.
    pub(crate) changed: bool,
}

impl Session {
    pub(crate) fn of(headers: &MetadataMap) -> Self {
        let values =
            |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        let cookies = values("cookie")
            .flat_map(|all| all.split(';'))
            .filter_map(|one| one.trim().strip_prefix(COOKIE));
        let bearers = values("authorization").filter_map(|value| value.strip_prefix("Bearer "));
        // The cookie comes first, since JDBC keeps its first token for good.
        let token = cookies.chain(bearers).find_map(|text| {
            let bytes =
                BASE64_URL_SAFE_NO_PAD.decode(text.trim_matches('"').strip_prefix(PREFIX)?).ok()?;
            Token::decode(&bytes[..]).ok()
        });
        Self { settings: Settings(token.unwrap_or_default().settings), changed: false }
    }

    pub(crate) fn set(&mut self, settings: Settings) {
        (self.settings, self.changed) = (settings, true);
    }

    pub(crate) fn respond<T>(self, message: T) -> Result<Response<T>> {
        let mut response = Response::new(message);
        if self.changed {
            let token =
                BASE64_URL_SAFE_NO_PAD.encode(Token { settings: self.settings.0 }.encode_to_vec());
            let headers = response.metadata_mut();
            headers.insert(
                "authorization",
                format!("Bearer {PREFIX}{token}").parse().map_err(internal)?,
            );
            headers.insert(
                "set-cookie",
                format!("{COOKIE}{PREFIX}{token}").parse().map_err(internal)?,
            );
        }
        Ok(response)
    }
}
