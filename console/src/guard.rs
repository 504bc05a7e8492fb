//! Keeps other sites from making calls through a visitor's browser.

use std::net::IpAddr;

use http::uri::Authority;
use http::{HeaderMap, header};
use tonic::Status;

use crate::Result;

/// No form can send it, and a script of another site needs a permission that is never given.
const OWN_HEADER: &str = "x-facstore-console";

/// Without logins, `hosts` are the names that it may be called by: any other could be a site's own,
/// pointed at this address. With logins, such a site gains nothing, as it has no token.
pub(crate) fn check(headers: &HeaderMap, hosts: Option<&Vec<String>>) -> Result<()> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    if text(OWN_HEADER).is_none()
        || text("sec-fetch-site").is_some_and(|site| site != "same-origin")
    {
        return Err(Status::permission_denied("only the console's own page may make this call"));
    }
    let Some(hosts) = hosts else { return Ok(()) };
    let authority = text(header::HOST.as_str()).and_then(|host| host.parse::<Authority>().ok());
    let host = authority.as_ref().map_or("", Authority::host);
    let is_listed = hosts
        .iter()
        .map(String::as_str)
        .chain(["localhost"])
        .any(|own| own.eq_ignore_ascii_case(host));
    match is_listed || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        true => Ok(()),
        false => Err(Status::permission_denied(format!(
            "a server without logins must be opened by its address, or be told of {host:?} with --http-host"
        ))),
    }
}
