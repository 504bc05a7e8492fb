//! Who is calling.
//!
//! A token holds its user, its expiry and the connection's settings, signed. ADBC adopts a new
//! token from any response, and JDBC and ODBC return cookies, so it goes out in both. Any node can
//! then serve any call, and a client that never says goodbye costs nothing.

mod logins;
mod seal;
mod users;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD};
use facstore_physical::Settings;
use parking_lot::Mutex;
use prost::Message;
use ring::hmac;
use tonic::Code;
use tonic::metadata::MetadataMap;

pub(crate) use seal::{Purpose, Sealed};
pub use users::{Role, Users};

use crate::Result;
use crate::status::{internal, status};

const COOKIE: &str = "facstore_session=";

#[derive(Message)]
struct Token {
    #[prost(btree_map = "string, string", tag = "1")]
    settings: BTreeMap<String, String>,
}

/// What tells one version of the users file from the next.
type Stamp = (u64, u64, i64, i64);

pub struct Auth {
    path: PathBuf,
    token_lifetime: Duration,
    /// `None` while there has never been a file, when anyone may do anything.
    loaded: Mutex<(Option<Stamp>, Option<Arc<Users>>)>,
    logins: logins::Logins,
}

/// A caller who has shown who they are.
#[derive(Clone)]
pub struct Identity {
    pub name: String,
    pub role: Role,
    pub settings: Settings,
    /// Signs what is given to this caller. It changes with their password.
    pub(crate) key: hmac::Key,
    pub(crate) needs_new_token: bool,
}

impl Auth {
    /// Follows the file at `path`, which need not exist yet.
    pub fn new(path: PathBuf, token_lifetime: Duration) -> std::io::Result<Self> {
        let users = match Users::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            read => Some(Arc::new(read?)),
        };
        Ok(Self {
            path,
            token_lifetime,
            loaded: Mutex::new((None, users)),
            logins: logins::Logins::default(),
        })
    }

    pub(crate) fn token_lifetime(&self) -> Duration {
        self.token_lifetime
    }

    pub fn has_logins(&self) -> bool {
        self.users().is_some()
    }

    /// A file that breaks or vanishes never opens the server: its last good content stays in force.
    pub fn users(&self) -> Option<Arc<Users>> {
        let stamp = self
            .path
            .metadata()
            .ok()
            .map(|about| (about.ino(), about.len(), about.ctime(), about.ctime_nsec()));
        let (seen, users) = &mut *self.loaded.lock();
        if std::mem::replace(seen, stamp) != stamp {
            match Users::read(&self.path) {
                Ok(read) => *users = Some(Arc::new(read)),
                Err(error) => tracing::error!(
                    "cannot use {}, so the users stay as they were: {error}",
                    self.path.display()
                ),
            }
        }
        users.clone()
    }

    /// `store` signs for a server without logins, so that another store's tickets are not taken.
    pub async fn identify(
        &self,
        headers: &MetadataMap,
        from: IpAddr,
        store: &str,
    ) -> Result<Identity> {
        let users = self.users();
        let key_of = |name: &str| {
            let secret = match &users {
                Some(users) => [&users.token_key, &users.users.get(name)?.password_hash]
                    .map(String::as_str)
                    .concat(),
                None => store.into(),
            };
            Some(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
        };
        let open = |text: &str| {
            Sealed::verify(
                &BASE64_URL_SAFE_NO_PAD.decode(text.trim_matches('"')).ok()?,
                Purpose::Token,
                key_of,
            )
        };
        let values =
            |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        let with_scheme = |scheme: &'static str| {
            values("authorization")
                .filter_map(|value| value.split_once(' '))
                .filter(move |(found, _)| found.eq_ignore_ascii_case(scheme))
        };
        let cookies = values("cookie")
            .flat_map(|all| all.split(';'))
            .filter_map(|one| one.trim().strip_prefix(COOKIE));
        let bearer = with_scheme("Bearer")
            .filter_map(|(_, text)| open(text.trim()))
            .max_by_key(Sealed::time_left);
        let refuse = |why: &str| status(Code::Unauthenticated, why);

        let (name, has_password) = match (&users, &bearer, with_scheme("Basic").next()) {
            (None, ..) => (String::new(), true),
            (Some(_), Some(bearer), _) => (bearer.user.clone(), false),
            (Some(users), None, Some((_, encoded))) => {
                let (name, password) =
                    basic(encoded).ok_or_else(|| refuse("the login is malformed"))?;
                self.logins.check(users, &name, &password, from).await?;
                (name, true)
            }
            (Some(_), None, None) if with_scheme("Bearer").next().is_some() => {
                return Err(refuse("the token is not valid; log in again"));
            }
            (Some(_), None, None) => {
                return Err(refuse(
                    "this server needs a user name and password; the command line takes --user",
                ));
            }
        };
        // JDBC keeps its first token for good, so its cookie is the later word.
        let token = cookies.filter_map(open).find(|cookie| cookie.user == name).or(bearer);
        let time_left = token.as_ref().map_or(Duration::ZERO, Sealed::time_left);
        if time_left.is_zero() && !has_password {
            return Err(refuse("the token has expired; log in again"));
        }
        let settings =
            token.map(|token| Token::decode(token.content)).transpose().map_err(internal)?;
        Ok(Identity {
            role: users
                .as_ref()
                .and_then(|users| users.users.get(&name))
                .map_or(Role::Admin, |user| user.role),
            settings: Settings(settings.unwrap_or_default().settings),
            key: key_of(&name).ok_or_else(|| refuse("the user has been removed"))?,
            needs_new_token: users.is_some() && time_left < self.token_lifetime / 2,
            name,
        })
    }

    /// What stands for the identity, settings included, after `Bearer`.
    pub fn token(&self, identity: &Identity) -> String {
        let token = Sealed::new(
            &identity.name,
            self.token_lifetime,
            &Token { settings: identity.settings.0.clone() },
        );
        BASE64_URL_SAFE_NO_PAD.encode(token.sign(Purpose::Token, &identity.key))
    }

    pub(crate) fn issue_token(&self, identity: &Identity, headers: &mut MetadataMap) -> Result<()> {
        let text = self.token(identity);
        headers.insert("authorization", format!("Bearer {text}").parse().map_err(internal)?);
        headers.insert("set-cookie", format!("{COOKIE}{text}").parse().map_err(internal)?);
        Ok(())
    }
}

/// Java pads its base64, and Go does not.
fn basic(encoded: &str) -> Option<(String, Vec<u8>)> {
    let decoded = BASE64_STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).ok()?;
    let colon = decoded.iter().position(|byte| *byte == b':')?;
    Some((String::from_utf8(decoded[..colon].to_vec()).ok()?, decoded[colon + 1..].to_vec()))
}
