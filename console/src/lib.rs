//! The HTTP listener: a web page, Prometheus metrics, and checks of health and readiness.
//!
//! It has the logins and roles of Flight SQL, and keeps nothing for a visitor. The page's own calls
//! under `/api/` are no interface for others.

mod guard;
mod health;
mod metrics;
mod objects;
mod queries;
mod reply;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use facstore_flight_server::{Auth, Identity, storage_status};
use facstore_http_listener::Listener;
use facstore_physical::{Engine, MAX_SQL_BYTES};
use facstore_store::Store;
use http::{Method, Request, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tonic::Status;
use tonic::metadata::MetadataMap;

use reply::Reply;

/// A statement, with every character escaped.
const MAX_BODY_BYTES: usize = 7 * MAX_SQL_BYTES;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const READY_TIMEOUT: Duration = Duration::from_secs(2);

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("../page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("../page/style.css")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/parts.js", SCRIPT, include_str!("../page/parts.js")),
    ("/cluster.js", SCRIPT, include_str!("../page/cluster.js")),
    ("/objects.js", SCRIPT, include_str!("../page/objects.js")),
    ("/sql.js", SCRIPT, include_str!("../page/sql.js")),
    ("/queries.js", SCRIPT, include_str!("../page/queries.js")),
];

type Result<T> = std::result::Result<T, Status>;

pub struct Console {
    store: Arc<Store>,
    engine: Arc<Engine>,
    auth: Arc<Auth>,
    /// The names under which it may be opened without logins, beside addresses and `localhost`.
    hosts: Vec<String>,
    survey: health::Survey,
    metrics: metrics::Metrics,
}

impl Console {
    pub fn new(
        store: Arc<Store>,
        engine: Arc<Engine>,
        auth: Arc<Auth>,
        hosts: &[String],
    ) -> prometheus::Result<Self> {
        let metrics = metrics::Metrics::of(&engine)?;
        Ok(Self { store, engine, auth, hosts: hosts.into(), survey: Default::default(), metrics })
    }

    /// Serves until `stop` completes and the requests in progress have ended.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
        let console = Arc::new(self);
        let respond = move |request, from| {
            let console = console.clone();
            async move {
                console.answer(request, from).await.unwrap_or_else(Reply::failure).into_response()
            }
        };
        listener.serve(respond, stop).await;
    }

    async fn answer(&self, request: Request<Incoming>, from: IpAddr) -> Result<Reply> {
        let path = request.uri().path().to_owned();
        if let Some(call) = path.strip_prefix("/api/").filter(|_| request.method() == Method::POST)
        {
            guard::check(request.headers(), (!self.auth.has_logins()).then_some(&self.hosts))?;
            let mut identity = self.identify(&request, from).await?;
            let answer = self.call(call, request.into_body(), &mut identity).await?;
            let visitor = json!({ "name": identity.name, "role": identity.role, "token": self.auth.token(&identity) });
            return Ok(Reply::json(&json!({ "answer": answer, "visitor": visitor })));
        }
        let is_read = [Method::GET, Method::HEAD].contains(request.method());
        match (FILES.iter().find(|file| file.0 == path), path.as_str()) {
            (Some((_, kind, content)), _) if is_read => Ok(Reply::of(kind, *content)),
            (_, "/healthz") if is_read => Ok(Reply::text("ok\n")),
            (_, "/readyz") if is_read => {
                match tokio::time::timeout(READY_TIMEOUT, self.store.check_ready()).await {
                    Ok(Ok(())) => Ok(Reply::text("ready\n")),
                    // Anyone may ask, so the cause is left to `status` and the logs.
                    _ => Err(Status::unavailable("not ready; `facstore status` says why")),
                }
            }
            (_, "/metrics") if is_read => {
                self.identify(&request, from).await?;
                self.metrics().await
            }
            _ => Err(Status::not_found("there is no such page")),
        }
    }

    /// By that one header. A browser would send a cookie for any site that asked.
    async fn identify(&self, request: &Request<Incoming>, from: IpAddr) -> Result<Identity> {
        let given = request
            .headers()
            .get(header::AUTHORIZATION)
            .map(|value| (header::AUTHORIZATION, value.clone()));
        let headers = MetadataMap::from_headers(given.into_iter().collect());
        self.auth.identify(&headers, from, self.store.id()).await
    }

    /// Any user may make each. The engine holds statements to their caller's role.
    async fn call(&self, name: &str, body: Incoming, identity: &mut Identity) -> Result<Value> {
        let caller = identity.role.caller(&identity.name);
        match name {
            "login" => Ok(Value::Null),
            "cluster" => self.cluster().await,
            "objects" => self.objects(arguments(body).await?).await.map_err(storage_status),
            "object" => self.object(arguments(body).await?).await.map_err(storage_status),
            "sql" => self.sql(arguments(body).await?, identity).await,
            "queries" => Ok(self.queries(&caller)),
            "cancel" => Ok(self.engine.cancel_listed(&caller, arguments(body).await?).into()),
            _ => Err(Status::not_found("there is no such call")),
        }
    }
}

async fn arguments<T: DeserializeOwned>(body: Incoming) -> Result<T> {
    let body =
        tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await;
    let body = body.map_err(|_| Status::deadline_exceeded("the request did not arrive"))?;
    let body = body.map_err(|error| Status::invalid_argument(error.to_string()))?;
    serde_json::from_slice(&body.to_bytes())
        .map_err(|error| Status::invalid_argument(error.to_string()))
}
