//! The stores file: a TOML section for each store, with its `url` and `object_store`'s settings.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use toml::{Table, Value};

use crate::addresses::Connector;
use crate::model::Model;
use crate::{Cloud, CloudError, Result, split};

/// The library's own three minutes would stall every read that a dead store has a part in.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(25),
        max_backoff: Duration::from_secs(1),
        base: 2.0,
    },
    max_retries: 8,
    // Longer than one silence, so that a stalled request is made again.
    retry_timeout: Duration::from_secs(20),
};

const ENDPOINTS: [&str; 4] = ["endpoint", "endpoint_url", "aws_endpoint", "aws_endpoint_url"];
/// Parts of the names of the settings that say who is asking.
const CREDENTIALS: [&str; 7] = [
    "access_key",
    "account_key",
    "sas_",
    "token",
    "client_secret",
    "service_account",
    "credentials",
];

pub(crate) fn parse(text: &str) -> Result<Vec<Arc<Cloud>>> {
    let sections: Table = text.parse().map_err(|error: toml::de::Error| {
        // The parser's own message quotes the line, which may hold a secret.
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        let line = before.filter(|byte| *byte == b'\n').count() + 1;
        CloudError::Config(format!("line {line} is not valid TOML: {}", error.message()))
    })?;
    let cloud = |(name, section): (String, Value)| {
        let built = match section {
            Value::Table(settings) => cloud(settings),
            _ => Err("each store's settings go under a heading such as [lake]".into()),
        };
        built.map(Arc::new).map_err(|cause| CloudError::Config(format!("{name}: {cause}")))
    };
    sections.into_iter().map(cloud).collect()
}

fn cloud(mut settings: Table) -> std::result::Result<Cloud, String> {
    let url = settings.remove("url");
    let (root, prefix) = url
        .as_ref()
        .and_then(|url| split(url.as_str()?))
        .ok_or("it needs a url such as \"s3://bucket/prefix\"")?;
    let hedges = settings.remove("hedge").map_or(Some(true), |hedge| hedge.as_bool());
    let model = Arc::new(Model::new(hedges.ok_or("hedge is true or false")?));
    let addresses = settings.remove("addresses").map(Value::try_into::<Vec<IpAddr>>).transpose();
    let addresses = addresses.map_err(|_| "addresses is a list of IP addresses, each in quotes")?;

    let mut texts = Vec::new();
    for (key, value) in settings {
        let value = match value {
            Value::String(text) => text,
            Value::Table(_) | Value::Array(_) => return Err(format!("{key} takes one value")),
            plain => plain.to_string(),
        };
        // Connections are ours to make, so such a setting would be ignored.
        let bare = ["aws_", "google_", "azure_"].iter().find_map(|cloud| key.strip_prefix(cloud));
        match bare.unwrap_or(&key).parse::<ClientConfigKey>() {
            Ok(ClientConfigKey::AllowHttp) | Err(_) => texts.push((key, value)),
            Ok(_) => return Err(format!("{key} cannot be set")),
        }
    }
    let endpoint = texts.iter().filter(|(key, _)| key.contains("endpoint") || key.ends_with("url"));
    let endpoint = endpoint.filter_map(|(_, value)| url::Url::parse(value).ok()).next();
    let is_http = endpoint.as_ref().is_some_and(|endpoint| endpoint.scheme() == "http");
    let fixed = match (addresses, endpoint.as_ref().and_then(url::Url::domain)) {
        (Some(addresses), Some(host)) if !addresses.is_empty() => Some((host.into(), addresses)),
        (Some(_), _) => return Err("addresses needs at least one, and an endpoint by name".into()),
        (None, _) => None,
    };
    texts.extend(is_http.then(|| ("allow_http".into(), "true".into())));
    // This one would beat the file's endpoint if the environment had it.
    let own =
        texts.iter().find(|(key, _)| root.starts_with("s3:") && ENDPOINTS.contains(&&key[..]));
    texts.extend(own.map(|(_, endpoint)| ("aws_endpoint_url_s3".into(), endpoint.clone())));
    // A token from the environment must not go to a store that has keys of its own.
    let has_credentials =
        texts.iter().any(|(key, _)| CREDENTIALS.iter().any(|part| key.contains(part)));
    let connector = Connector { model: model.clone(), fixed };

    // The three builders have the same methods, but no trait in common.
    macro_rules! client {
        ($builder:ty) => {{
            let mut builder =
                if has_credentials { <$builder>::new() } else { <$builder>::from_env() }
                    .with_url(root)
                    .with_retry(RETRY)
                    .with_http_connector(connector);
            for (key, value) in texts {
                let known = key.parse().map_err(|_| format!("unknown setting {key:?}"))?;
                builder = builder.with_config(known, value);
            }
            Box::new(builder.build().map_err(|error| error.to_string())?)
        }};
    }
    let client: Box<dyn ObjectStore> = match root.split_once(':').map(|(scheme, _)| scheme) {
        Some("s3") => client!(AmazonS3Builder),
        Some("gs") => client!(GoogleCloudStorageBuilder),
        Some("az" | "abfss") => client!(MicrosoftAzureBuilder),
        _ => return Err("its url must start with s3://, gs://, az:// or abfss://".into()),
    };
    Ok(Cloud { root: root.into(), prefix, client, model, queue: Default::default() })
}
