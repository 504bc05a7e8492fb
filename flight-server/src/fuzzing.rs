//! The way in for `fuzz/`.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use ring::hmac;

use crate::auth::{Identity, Purpose, Role, Sealed};
use crate::incoming::Incoming;
use crate::tickets::{Handle, Ticket};

/// Opens the input as it is, and as if its writer knew the key.
pub fn ticket(input: &[u8]) {
    let user = Identity {
        name: "ann".into(),
        role: Role::Reader,
        settings: Default::default(),
        key: hmac::Key::new(hmac::HMAC_SHA256, b"a secret"),
        needs_new_token: false,
    };
    let _ = Incoming::parse(Bytes::copy_from_slice(input));
    assert!(Ticket::open(input, &user).is_err() && Handle::open(input, &user).is_err());
    let Ok(written) = Ticket::decode(input) else { return };
    let signed = Sealed::new(&user.name, Duration::MAX, &written).sign(Purpose::Ticket, &user.key);
    assert!(Handle::open(&signed, &user).is_err());
    let ticket = Ticket::open(&signed, &user).expect("its own ticket");
    let _ = (ticket.promised_schema(), ticket.query.map(|query| query.request(&user)));
}
