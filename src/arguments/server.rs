//! The flags of `serve` and `demo`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use facstore_codec::Code;

#[derive(Args)]
pub(crate) struct Demo {
    /// The TPC-H scale factor; 1 is six million line items
    #[arg(long, default_value = "0.1", value_parser = scale)]
    pub(crate) scale: f64,
    /// Stop after the demonstration
    #[arg(long)]
    pub(crate) exit: bool,
    /// Keep the store here [default: a temporary directory]
    #[arg(long, value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) server: ServerOptions,
}

#[derive(Args)]
pub(crate) struct Serve {
    /// Where the catalog and the nodes live
    #[arg(long, value_name = "DIR", default_value = "facstore-data")]
    pub(crate) data: PathBuf,
    #[command(flatten)]
    pub(crate) server: ServerOptions,
    #[command(flatten, next_help_heading = "Cluster")]
    pub(crate) cluster: ClusterOptions,
}

#[derive(Args)]
pub(crate) struct ClusterOptions {
    /// Run as one node of the cluster whose catalog is in this etcd
    #[arg(long, value_name = "URL[,URL]", value_delimiter = ',')]
    pub(crate) etcd: Vec<String>,
    /// The address for other nodes
    #[arg(long, value_name = "ADDR")]
    pub(crate) peer_listen: Option<String>,
    /// Where other nodes reach this one [default: --peer-listen]
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) peer_advertise: Option<String>,
    /// Nodes that can fail together, such as a rack's, share a zone
    #[arg(long, value_name = "NAME")]
    pub(crate) zone: Option<String>,
    /// The same on every node. Prefer the variable, which other users cannot see
    #[arg(long, value_name = "TEXT")]
    pub(crate) cluster_secret: Option<String>,
    /// This node's PEM certificate, which turns on TLS between nodes
    #[arg(long, value_name = "FILE")]
    pub(crate) peer_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    pub(crate) peer_key: Option<PathBuf>,
    /// The authority that signed the nodes' certificates [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub(crate) peer_ca: Option<PathBuf>,
    /// Where in etcd the catalog lives, so that stores can share an etcd
    #[arg(long, value_name = "TEXT", default_value = "facstore")]
    pub(crate) etcd_prefix: String,
    /// The authority that signed etcd's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub(crate) etcd_ca: Option<PathBuf>,
    /// A client certificate for etcd
    #[arg(long, value_name = "FILE")]
    pub(crate) etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    pub(crate) etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME")]
    pub(crate) etcd_user: Option<String>,
    /// That user's password. Prefer the variable
    #[arg(long, value_name = "TEXT")]
    pub(crate) etcd_password: Option<String>,
}

#[derive(Args)]
pub(crate) struct ServerOptions {
    /// The Flight SQL address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50051")]
    pub(crate) listen: String,
    /// Serve the console, /metrics, /healthz and /readyz at this address
    #[arg(long, value_name = "ADDR")]
    pub(crate) http_listen: Option<String>,
    /// A host name under which the console may be opened while there are no logins
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(crate) http_host: Vec<String>,
    /// Serve other machines without logins, so that anyone who can connect may do anything
    #[arg(long)]
    pub(crate) allow_anonymous: bool,
    /// The users file, which must then exist [default: DIR/users.toml, if it does]
    #[arg(long, value_name = "FILE")]
    pub(crate) users: Option<PathBuf>,
    /// How long a login lasts without being used
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = humantime::parse_duration)]
    pub(crate) token_lifetime: Duration,
    /// A PEM certificate, which turns on TLS for clients
    #[arg(long, value_name = "FILE")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    pub(crate) tls_key: Option<PathBuf>,
    /// Memory for all queries together; sorts and groupings spill past it [default: half of all]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub(crate) memory_limit: Option<u64>,
    /// The part of --memory-limit that keeps decoded chunks; 0 keeps none [default: about a quarter]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub(crate) cache_size: Option<u64>,
    /// How long a statement may run, including the reading of its rows
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = humantime::parse_duration)]
    pub(crate) query_timeout: Duration,
    /// Statements that may run at once
    #[arg(long, value_name = "COUNT", default_value = "128", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub(crate) max_queries: u32,
    /// Client connections; at this many, idle ones are closed to make room
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) max_connections: u32,
    /// Data and parity blocks for new objects [default: the store's, at first 6+3]
    #[arg(long, value_name = "K+M")]
    pub(crate) code: Option<Code>,
    /// Extra storage that keeping chunks whole may cost
    #[arg(long, value_name = "PERCENT", default_value = "2%", value_parser = percent)]
    pub(crate) budget: f64,
    /// A node's directory or bucket URL, once for each node [default: DIR/nodes/*]
    #[arg(long, value_name = "DIR", value_delimiter = ',')]
    pub(crate) node_dir: Vec<PathBuf>,
    /// The catalog comes from a backup: serve and delete nothing until `recover` has run
    #[arg(long)]
    pub(crate) restored_catalog: bool,
    /// How long a node may be down before its blocks are rebuilt on others
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = humantime::parse_duration)]
    pub(crate) repair_grace: Duration,
    /// The pause between background checks for rot
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = humantime::parse_duration)]
    pub(crate) scrub_interval: Duration,
    /// What scrub, repair and `rebalance` may verify, rebuild or copy in a second; 0 for no limit
    #[arg(long, value_name = "SIZE", default_value = "200MB", value_parser = size)]
    pub(crate) upkeep_rate: u64,
    /// The pause between the background mover's plans; 0 turns it off
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = humantime::parse_duration)]
    pub(crate) rebalance_interval: Duration,
    /// What the background mover may copy in a second; 0 for no limit
    #[arg(long, value_name = "SIZE", default_value = "20MB", value_parser = size)]
    pub(crate) rebalance_rate: u64,
    /// A read that needs k blocks asks for this many more, and uses the first to arrive
    #[arg(long, value_name = "COUNT", default_value = "0")]
    pub(crate) late_binding: u8,
    #[command(flatten, next_help_heading = "S3, cloud stores and encryption")]
    pub(crate) storage: StorageOptions,
}

#[derive(Args)]
pub(crate) struct StorageOptions {
    /// Serve the S3 API at this address
    #[arg(long, value_name = "ADDR")]
    pub(crate) s3_listen: Option<String>,
    /// A host name of the S3 API, so that clients may also reach a bucket as BUCKET.NAME
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(crate) s3_domain: Vec<String>,
    /// An S3 key that may read and write, beside those of the users
    #[arg(long, value_name = "TEXT")]
    pub(crate) s3_access_key: Option<String>,
    /// Its secret. Prefer the variable, which other users cannot see
    #[arg(long, value_name = "TEXT")]
    pub(crate) s3_secret_key: Option<String>,
    /// A TOML file that names the buckets which external tables and nodes may use
    #[arg(long, value_name = "FILE")]
    pub(crate) cloud_stores: Option<PathBuf>,
    /// A file with the master key, which turns on encryption of blocks and manifests
    #[arg(long, value_name = "FILE")]
    pub(crate) encryption_key: Option<PathBuf>,
    /// The master key until now, for the one start that changes it
    #[arg(long, value_name = "FILE")]
    pub(crate) old_encryption_key: Vec<PathBuf>,
}

/// `2%` or `2`, as the fraction 0.02.
fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim_end_matches('%').trim().parse::<f64>().ok();
    number
        .filter(|n| (0.0..=10_000.0).contains(n))
        .map(|n| n / 100.0)
        .ok_or("expected a percentage such as 2%".into())
}

fn scale(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|n| (0.001..=1000.0).contains(n))
        .ok_or("expected a number from 0.001 to 1000".into())
}

/// Bytes, with or without a unit such as MB or GiB.
pub(super) fn size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |prefix| (prefix, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number @ 0.0..), Some(power)) => Ok((number * base.powi(power as i32)) as u64),
        _ => Err("expected a size such as 500MB or 2GiB".into()),
    }
}
