//! The users file: who may log in, as what, and the key that signs their tokens.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use facstore_physical::Caller;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const MAX_NAME_BYTES: usize = 128;
const MAX_PASSWORD_BYTES: usize = 1024;

/// Each may do all that the one before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Reader,
    Writer,
    Admin,
}

impl Role {
    /// A user of this role, as the engine sees them.
    pub fn caller(self, name: &str) -> Caller {
        Caller { name: name.into(), may_write: self >= Self::Writer, is_admin: self == Self::Admin }
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl std::str::FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = [Self::Reader, Self::Writer, Self::Admin]
            .into_iter()
            .find(|role| role.to_string() == text);
        known.ok_or("the roles are reader, writer and admin")
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct User {
    pub(super) role: Role,
    /// Argon2id, in the PHC string format.
    pub(super) password_hash: String,
    /// Secrets by access key. A signature can only be checked with the secret itself.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    s3_keys: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Users {
    version: u32,
    pub(super) token_key: String,
    #[serde(default)]
    pub(super) users: BTreeMap<String, User>,
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system has no random numbers"))?;
    Ok(bytes)
}

impl Users {
    pub fn read(path: &Path) -> io::Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let text = text.trim_start_matches('\u{feff}');
        // The parser's own message quotes the line, which may hold the key.
        let mistake = |error: toml::de::Error| {
            let line = error.span().map_or(1, |span| {
                text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1
            });
            invalid(format!("line {line} is not as `facstore user` writes it"))
        };
        let table: toml::Table = text.parse().map_err(mistake)?;
        if let Some(found) = table
            .get("version")
            .and_then(toml::Value::as_integer)
            .filter(|found| *found > VERSION.into())
        {
            return Err(invalid(format!(
                "it has format version {found}, and this facstore reads up to {VERSION}: upgrade it"
            )));
        }
        let users: Self = toml::from_str(text).map_err(mistake)?;
        if users.token_key.len() < 32 {
            Err(invalid("its token_key is too short"))
        } else {
            Ok(users)
        }
    }

    /// Changes the file in one step, making it if need be. Only its owner can read a new one.
    pub fn edit<T>(path: &Path, change: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        std::fs::create_dir_all(folder)?;
        let lock = std::fs::File::open(folder)?;
        lock.lock()?;
        let mut users = match Self::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self {
                version: VERSION,
                token_key: BASE64_STANDARD.encode(random::<32>()?),
                users: BTreeMap::new(),
            },
            read => read?,
        };
        let outcome = change(&mut users)?;
        let mut new = tempfile::NamedTempFile::new_in(folder)?;
        new.write_all(toml::to_string(&users).map_err(io::Error::other)?.as_bytes())?;
        // An edit by root must leave the file readable to the server's own account.
        if let Ok(old) = path.metadata() {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(new.as_file(), Some(old.uid()), Some(old.gid()))?;
            new.as_file().set_permissions(old.permissions())?;
        }
        new.as_file().sync_all()?;
        new.persist(&path)?;
        lock.sync_all().map(|()| outcome)
    }

    /// Each user with their role and S3 access keys.
    pub fn list(&self) -> impl Iterator<Item = (&str, Role, Vec<&str>)> {
        self.users.iter().map(|(name, user)| {
            (name.as_str(), user.role, user.s3_keys.keys().map(String::as_str).collect())
        })
    }

    /// Returns the new access key and its secret.
    pub fn add_s3_key(&mut self, name: &str) -> io::Result<(String, String)> {
        let access_key = format!("FAC{:017X}", u64::from_le_bytes(random()?));
        let secret: String = random::<20>()?.iter().map(|byte| format!("{byte:02x}")).collect();
        self.user(name)?.s3_keys.insert(access_key.clone(), secret.clone());
        Ok((access_key, secret))
    }

    pub fn remove_s3_key(&mut self, access_key: &str) -> io::Result<()> {
        let removed = self.users.values_mut().find_map(|user| user.s3_keys.remove(access_key));
        removed.map(drop).ok_or_else(|| invalid(format!("nobody has the key {access_key:?}")))
    }

    /// The key's user, their role and its secret.
    pub fn s3_key(&self, access_key: &str) -> Option<(&str, Role, &str)> {
        self.users.iter().find_map(|(name, user)| {
            Some((name.as_str(), user.role, user.s3_keys.get(access_key)?.as_str()))
        })
    }

    pub fn add(&mut self, name: &str, role: Role, password: &str) -> io::Result<()> {
        // HTTP's Basic scheme ends the name at its first colon.
        if !(1..=MAX_NAME_BYTES).contains(&name.len())
            || name.contains(|c: char| c == ':' || c.is_control())
        {
            return Err(invalid(format!(
                "a name has 1 to {MAX_NAME_BYTES} bytes, and no colon or control character"
            )));
        }
        match self.users.insert(
            name.into(),
            User { role, password_hash: hash(password)?, s3_keys: BTreeMap::new() },
        ) {
            Some(_) => Err(invalid(format!("user {name:?} already exists"))),
            None => Ok(()),
        }
    }

    /// Also ends the user's sessions, since tokens are tied to the hash.
    pub fn set_password(&mut self, name: &str, password: &str) -> io::Result<()> {
        self.user(name)?.password_hash = hash(password)?;
        Ok(())
    }

    pub fn set_role(&mut self, name: &str, role: Role) -> io::Result<()> {
        self.user(name).map(|user| user.role = role)
    }

    pub fn remove(&mut self, name: &str) -> io::Result<()> {
        self.user(name)?;
        self.users.remove(name);
        Ok(())
    }

    fn user(&mut self, name: &str) -> io::Result<&mut User> {
        self.users.get_mut(name).ok_or_else(|| invalid(format!("there is no user {name:?}")))
    }

    /// Slow on purpose, and as slow for a name that does not exist.
    pub(super) fn verify(&self, name: &str, password: &[u8]) -> bool {
        let user = self.users.get(name);
        let hash = user
            .or(self.users.values().next())
            .and_then(|user| PasswordHash::new(&user.password_hash).ok());
        hash.is_some_and(|hash| Argon2::default().verify_password(password, &hash).is_ok())
            && user.is_some()
    }
}

fn hash(password: &str) -> io::Result<String> {
    if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) {
        return Err(invalid(format!("a password has 1 to {MAX_PASSWORD_BYTES} bytes")));
    }
    let salt =
        SaltString::encode_b64(&random::<16>()?).map_err(|error| invalid(error.to_string()))?;
    Ok(Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map_err(|error| invalid(error.to_string()))?
        .to_string())
}
