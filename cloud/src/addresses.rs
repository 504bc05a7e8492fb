//! Connections that are kept open, and spread over the addresses of a store's host.
//!
//! Each address has a pool of its own. One that fails, or is far slower than the others, is left
//! out for a while.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::stream::try_unfold;
use http::{Method, StatusCode};
use http_body::{Body, Frame};
use http_body_util::StreamBody;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::model::Model;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);
/// An upload has that, and the time that it takes at this many bytes a second.
const SLOWEST_UPLOAD: usize = 100_000;
/// S3 names other addresses each time that it is asked.
const LOOK_UP_EVERY: Duration = Duration::from_secs(30);
const KEEP_UNNAMED_FOR: Duration = Duration::from_secs(120);
const MAX_ADDRESSES: usize = 16;
const LEAVE_OUT_FOR: Duration = Duration::from_secs(30);
/// An address is judged by the median of this many requests, so that one straggler does not count.
const JUDGED_REQUESTS: usize = 5;
const SLOW_FACTOR: f64 = 3.0;

#[derive(Clone, Debug)]
pub(crate) struct Connector {
    pub(crate) model: Arc<Model>,
    /// A host whose addresses the admin has listed.
    pub(crate) fixed: Option<(String, Vec<IpAddr>)>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp);
        let allows_http = allows_http.is_some_and(|allows| allows == "true");
        Ok(HttpClient::new(Spread {
            connector: self.clone(),
            allows_http,
            hosts: Default::default(),
        }))
    }
}

#[derive(Debug)]
struct Spread {
    connector: Connector,
    allows_http: bool,
    /// The store's, or those that hand out credentials.
    hosts: tokio::sync::Mutex<HashMap<String, LookedUp>>,
}

type LookedUp = (Option<Instant>, Arc<Host>);

#[derive(Debug, Default)]
struct Host(Mutex<Vec<Address>>);

#[derive(Debug)]
struct Address {
    /// `None` leaves the lookup to the client, which may be using a proxy.
    ip: Option<IpAddr>,
    client: Arc<OnceCell<reqwest::Client>>,
    named: Instant,
    used: Instant,
    in_flight: usize,
    /// Of recent reads, the time taken over the time that the model expects.
    slowdowns: VecDeque<f64>,
    left_out: Option<Instant>,
}

/// A request at an address, until its body has ended or is no longer wanted.
struct Visit {
    host: Arc<Host>,
    ip: Option<IpAddr>,
    model: Arc<Model>,
    began: Instant,
    /// The bytes of a read so far. Other requests are not timed.
    received: Option<u64>,
    failed: bool,
}

#[async_trait]
impl HttpService for Spread {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let name = request.uri().host().unwrap_or_default().to_owned();
        let (host, model) = (self.host(&name).await, self.connector.model.clone());
        let (ip, client) = host.choose();
        let mut visit =
            Visit { host, ip, model, began: Instant::now(), received: None, failed: false };
        let client = client.get_or_try_init(|| async { self.client(&name, ip) }).await?;
        visit.began = Instant::now();
        visit.received = (request.method() == Method::GET).then_some(0);
        let sending =
            Duration::from_secs((request.body().content_length() / SLOWEST_UPLOAD) as u64);
        let reply =
            within(SILENCE_TIMEOUT + sending, client.call(request)).await.inspect_err(|error| {
                visit.failed =
                    matches!(error.kind(), HttpErrorKind::Connect | HttpErrorKind::Timeout);
            })?;
        if matches!(reply.status(), StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE)
        {
            visit.model.throttled();
        }
        let next = |(mut body, mut visit): (HttpResponseBody, Visit)| async move {
            let frame = std::future::poll_fn(|waker| Pin::new(&mut body).poll_frame(waker));
            let frame = within(SILENCE_TIMEOUT, async { frame.await.transpose() }).await?;
            let len = frame.as_ref().and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
            visit.received = visit.received.map(|so_far| so_far + len);
            Ok(frame.map(|frame| (frame, (body, visit))))
        };
        Ok(reply
            .map(|body| HttpResponseBody::new(StreamBody::new(try_unfold((body, visit), next)))))
    }
}

async fn within<T>(
    time: Duration,
    work: impl Future<Output = Result<T, HttpError>>,
) -> Result<T, HttpError> {
    let outcome = tokio::time::timeout(time, work).await;
    outcome.map_err(|late| HttpError::new(HttpErrorKind::Timeout, late))?
}

impl Spread {
    async fn host(&self, name: &str) -> Arc<Host> {
        let mut hosts = self.hosts.lock().await;
        let (looked_up, host) = hosts.entry(name.into()).or_default();
        if looked_up.is_none_or(|at| at.elapsed() > LOOK_UP_EVERY) {
            host.learn(match &self.connector.fixed {
                Some((fixed, addresses)) if fixed == name => addresses.clone(),
                _ => look_up(name).await,
            });
            *looked_up = Some(Instant::now());
        }
        host.clone()
    }

    fn client(&self, name: &str, ip: Option<IpAddr>) -> Result<reqwest::Client, HttpError> {
        // HTTP/2 would put all requests on one connection, and a redirect could lead anywhere.
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("facstore/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .https_only(!self.allows_http)
            .connect_timeout(CONNECT_TIMEOUT);
        if let Some(ip) = ip {
            builder = builder.resolve(name, SocketAddr::new(ip, 0));
        }
        // This reads the system's certificates.
        let built = tokio::task::block_in_place(|| builder.build());
        built.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
    }
}

/// Many machines have no route for IPv6, so that is used only where there is nothing else.
async fn look_up(name: &str) -> Vec<IpAddr> {
    let found = tokio::time::timeout(CONNECT_TIMEOUT, tokio::net::lookup_host((name, 0))).await;
    let found = found.into_iter().flatten().flatten().map(|address| address.ip());
    let (v4, v6): (Vec<_>, Vec<_>) = found.partition(IpAddr::is_ipv4);
    if v4.is_empty() { v6 } else { v4 }
}

impl Host {
    /// A lookup that found nothing leaves the known addresses in use.
    fn learn(&self, named: Vec<IpAddr>) {
        let (addresses, now) = (&mut *self.0.lock(), Instant::now());
        if !named.is_empty() {
            addresses.retain(|old| old.ip.is_some() && old.named.elapsed() < KEEP_UNNAMED_FOR);
        }
        let unnamed = (named.is_empty() && addresses.is_empty()).then_some(None);
        for ip in named.into_iter().map(Some).chain(unnamed) {
            let has_room = addresses.len() < MAX_ADDRESSES;
            match addresses.iter_mut().find(|known| known.ip == ip) {
                Some(known) => known.named = now,
                None if has_room => addresses.push(Address {
                    ip,
                    client: Arc::default(),
                    named: now,
                    used: now,
                    in_flight: 0,
                    slowdowns: VecDeque::new(),
                    left_out: None,
                }),
                None => {}
            }
        }
    }

    /// The least busy, which also sends a hedge to another address than the request it is for.
    fn choose(&self) -> (Option<IpAddr>, Arc<OnceCell<reqwest::Client>>) {
        let mut addresses = self.0.lock();
        let best = addresses.iter_mut().min_by_key(|address| {
            let left_out = address.left_out.filter(|at| at.elapsed() < LEAVE_OUT_FOR);
            (left_out, address.in_flight, address.used)
        });
        let best = best.expect("a host that was looked up has an address");
        (best.in_flight, best.used) = (best.in_flight + 1, Instant::now());
        (best.ip, best.client.clone())
    }
}

impl Address {
    fn slowdown(&self) -> Option<f64> {
        median(self.slowdowns.iter().copied()).filter(|_| self.slowdowns.len() == JUDGED_REQUESTS)
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}

impl Drop for Visit {
    fn drop(&mut self) {
        let taken = self.began.elapsed().as_secs_f64();
        let slowdown = self.received.map(|bytes| taken / self.model.seconds(bytes));
        let mut addresses = self.host.0.lock();
        let others = addresses.iter().filter(|address| address.ip != self.ip);
        let usual = median(others.filter_map(Address::slowdown));
        let Some(address) = addresses.iter_mut().find(|address| address.ip == self.ip) else {
            return;
        };
        address.in_flight = address.in_flight.saturating_sub(1);
        slowdown.into_iter().for_each(|slowdown| address.slowdowns.push_front(slowdown));
        address.slowdowns.truncate(JUDGED_REQUESTS);
        let is_slow =
            address.slowdown().zip(usual).is_some_and(|(own, usual)| own > usual * SLOW_FACTOR);
        if self.failed || is_slow {
            tracing::debug!(address = ?address.ip, "left out for a while");
            address.left_out = Some(Instant::now());
            address.slowdowns.clear();
        }
    }
}
