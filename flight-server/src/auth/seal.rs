//! Tokens, tickets and handles: what the server tells a client, and will believe when it comes back.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use ring::hmac;

const TAG_BYTES: usize = 32;

/// Signed in, so that a ticket cannot pass for a token.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Token = 1,
    Ticket = 2,
    Handle = 3,
}

#[derive(Clone, Message)]
pub(crate) struct Sealed {
    #[prost(string, tag = "1")]
    pub(crate) user: String,
    #[prost(uint64, tag = "2")]
    expires_millis: u64,
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) content: Bytes,
}

fn now_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

impl Sealed {
    pub(crate) fn new(user: &str, lifetime: Duration, content: &impl Message) -> Self {
        let expires_millis =
            now_millis().saturating_add(lifetime.as_millis().try_into().unwrap_or(u64::MAX));
        Self { user: user.into(), expires_millis, content: content.encode_to_vec().into() }
    }

    /// Zero once it has expired.
    pub(crate) fn time_left(&self) -> Duration {
        Duration::from_millis(self.expires_millis.saturating_sub(now_millis()))
    }

    pub(crate) fn sign(&self, purpose: Purpose, key: &hmac::Key) -> Vec<u8> {
        let mut signed = [&[purpose as u8][..], &self.encode_to_vec()].concat();
        signed.extend_from_slice(hmac::sign(key, &signed).as_ref());
        signed
    }

    /// `None` unless it was signed for this purpose with the key of the user that it names.
    pub(crate) fn verify(
        signed: &[u8],
        purpose: Purpose,
        key_of: impl FnOnce(&str) -> Option<hmac::Key>,
    ) -> Option<Self> {
        let (covered, tag) = signed.split_last_chunk::<TAG_BYTES>()?;
        let sealed = Self::decode(covered.strip_prefix(&[purpose as u8])?).ok()?;
        hmac::verify(&key_of(&sealed.user)?, covered, tag).ok().map(|()| sealed)
    }
}
