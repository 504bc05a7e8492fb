//! Checking passwords, at a rate that makes guessing useless.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use moka::sync::Cache;
use ring::digest;
use tokio::sync::Semaphore;
use tonic::Code;

use super::Users;
use crate::Result;
use crate::status::{internal, status};

const WINDOW: Duration = Duration::from_secs(60);
const FAILURES_PER_NAME: u32 = 5;
const FAILURES_PER_ADDRESS: u32 = 30;
/// Each check takes 19 MiB and a core.
const CHECKS_AT_ONCE: usize = 2;
const MAX_WAIT: Duration = Duration::from_secs(20);
/// A pool that opens many connections pays for one check.
const REMEMBER_FOR: Duration = Duration::from_secs(300);

pub(super) struct Logins {
    /// By address and name, and by address alone. Failures elsewhere do not lock a user out.
    failures: Cache<(IpAddr, Option<String>), Arc<AtomicU32>>,
    verified: Cache<Vec<u8>, ()>,
    checking: Arc<Semaphore>,
}

impl Default for Logins {
    fn default() -> Self {
        Self {
            failures: Cache::builder().max_capacity(100_000).time_to_live(WINDOW).build(),
            verified: Cache::builder().max_capacity(10_000).time_to_live(REMEMBER_FOR).build(),
            checking: Arc::new(Semaphore::new(CHECKS_AT_ONCE)),
        }
    }
}

impl Logins {
    pub(super) async fn check(
        &self,
        users: &Arc<Users>,
        name: &str,
        password: &[u8],
        from: IpAddr,
    ) -> Result<()> {
        let known = users.users.get(name);
        let short_name = name[..name.floor_char_boundary(200)].to_owned();
        let counters =
            [((from, Some(short_name)), FAILURES_PER_NAME), ((from, None), FAILURES_PER_ADDRESS)];
        let salted =
            [known.map_or(&[][..], |user| user.password_hash.as_bytes()), &[0], password].concat();
        let fingerprint = digest::digest(&digest::SHA256, &salted).as_ref().to_vec();
        // The limit comes first. A right password that got through it would make it no limit.
        let is_settled = || {
            if counters.iter().any(|(key, most)| {
                self.failures.get(key).is_some_and(|count| count.load(Ordering::Relaxed) >= *most)
            }) {
                return Err(status(
                    Code::ResourceExhausted,
                    "too many failed logins; wait a minute",
                ));
            }
            Ok(self.verified.contains_key(&fingerprint))
        };
        if is_settled()? {
            return Ok(());
        }
        let turn = tokio::time::timeout(MAX_WAIT, self.checking.clone().acquire_owned()).await;
        let turn = turn
            .map_err(|_| status(Code::ResourceExhausted, "too many logins at once; try again"))?;
        if is_settled()? {
            return Ok(());
        }
        let (users, name, password) = (users.clone(), name.to_owned(), password.to_vec());
        let (failures, verified, is_known) =
            (self.failures.clone(), self.verified.clone(), known.is_some());
        // All in the task, so that hanging up early neither frees the turn nor escapes the count.
        let checking = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            if users.verify(&name, &password) {
                verified.insert(fingerprint, ());
                return Ok(());
            }
            for (key, _) in counters {
                failures.get_with(key, Arc::default).fetch_add(1, Ordering::Relaxed);
            }
            // A name that nobody has is often a password typed in the wrong field.
            tracing::warn!(user = is_known.then_some(name), %from, "failed login");
            Err(status(Code::Unauthenticated, "wrong user name or password"))
        });
        checking.await.map_err(internal)?
    }
}
