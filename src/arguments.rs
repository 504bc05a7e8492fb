//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use facstore_codec::{Code, Layout};
use facstore_flight_server::Role;

/// An erasure-coded store for Parquet that answers SQL over Arrow Flight SQL.
#[derive(Parser)]
#[command(name = "facstore", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// A TOML file with a key for any flag
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// What to log: error, warn, info, debug, or a tracing filter
    #[arg(long, global = true, value_name = "LEVEL")]
    pub(crate) log: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start a store with sample data, and show what pushdown saves
    Demo(Box<Demo>),
    /// Run the server
    Serve(Box<Serve>),
    /// Store files, in a table or under a key
    Put(Put),
    /// Copy an object, or a range of it, to a file
    Get(Get),
    /// Run SQL, or open a shell
    Sql(Sql),
    /// List objects
    Ls {
        /// Only keys that start with this
        prefix: Option<String>,
        #[command(flatten)]
        report: Report,
    },
    /// Delete objects
    Rm {
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Show how an object is stored
    Inspect {
        key: String,
        #[command(flatten)]
        report: Report,
    },
    /// Show the nodes and the health of the data
    Status(Report),
    /// Merge a table's small objects into large ones
    Compact {
        #[arg(value_name = "[SCHEMA.]NAME")]
        table: String,
        #[command(flatten)]
        report: Report,
    },
    /// Manage who may log in
    User(UserCommand),
    /// Verify every block, to find rot
    Scrub(Report),
    /// Rebuild what is missing, damaged or on a node that is down
    Repair(Report),
    /// Move everything off a node, and retire it
    Drain {
        /// The node's id or address, as `status` shows them
        node: String,
        #[command(flatten)]
        report: Report,
    },
    /// Free the space that no object, upload or running query needs
    Gc(Report),
    /// Rebuild a lost catalog from the nodes
    Recover {
        /// Finish although nodes that may hold more objects are down
        #[arg(long)]
        accept_loss: bool,
        #[command(flatten)]
        report: Report,
    },
}

impl Command {
    pub(crate) fn default_log(&self) -> &'static str {
        if matches!(self, Self::Serve(_)) { "warn,facstore=info" } else { "warn" }
    }
}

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
    /// How long a node may be down before its blocks are rebuilt on others
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = humantime::parse_duration)]
    pub(crate) repair_grace: Duration,
    /// The pause between background checks for rot
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = humantime::parse_duration)]
    pub(crate) scrub_interval: Duration,
    /// What scrub and repair may verify or rebuild in a second; 0 for no limit
    #[arg(long, value_name = "SIZE", default_value = "200MB", value_parser = size)]
    pub(crate) upkeep_rate: u64,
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

#[derive(Args)]
pub(crate) struct Connection {
    /// The server to talk to
    #[arg(long, value_name = "URL", default_value = "grpc://127.0.0.1:50051")]
    pub(crate) server: String,
    /// The user to log in as
    #[arg(long, value_name = "NAME")]
    pub(crate) user: Option<String>,
    /// That user's password. Prefer the variable, or leave it out to be asked
    #[arg(long, value_name = "TEXT")]
    pub(crate) password: Option<String>,
    /// The authority that signed a grpc+tls:// server's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub(crate) tls_ca: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct UserCommand {
    #[command(subcommand)]
    pub(crate) action: UserAction,
    /// The users file [default: DIR/users.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) users: Option<PathBuf>,
    /// The server's data directory
    #[arg(long, global = true, value_name = "DIR", default_value = "facstore-data")]
    pub(crate) data: PathBuf,
    /// The new password [default: asked for, or read from standard input]
    #[arg(long = "new-password", global = true, value_name = "TEXT")]
    pub(crate) password: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum UserAction {
    /// Add a user. With the first one, the server starts to ask for logins
    Add {
        name: String,
        /// reader, writer or admin
        #[arg(long, default_value = "reader")]
        role: Role,
    },
    /// Change a user's password, which ends their sessions
    Password { name: String },
    /// Change a user's role to reader, writer or admin
    Role { name: String, role: Role },
    /// Give a user another S3 key, and print it
    Key { name: String },
    /// Take an S3 key away
    Revoke { access_key: String },
    /// Remove a user
    Rm { name: String },
    /// List the users
    Ls,
}

#[derive(Args)]
pub(crate) struct Report {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct Put {
    #[arg(required = true, value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
    /// Add the Parquet files to this table, which is created if need be
    #[arg(long, value_name = "[SCHEMA.]NAME")]
    pub(crate) table: Option<String>,
    /// Store the one file, of any kind, under this key; the file `-` is standard input
    #[arg(long)]
    pub(crate) key: Option<String>,
    /// How chunks are packed into blocks: auto, chunks or fixed
    #[arg(long, default_value = "auto")]
    pub(crate) layout: Layout,
    /// Overwrite an existing key
    #[arg(long)]
    pub(crate) replace: bool,
    #[command(flatten)]
    pub(crate) report: Report,
}

#[derive(Args)]
pub(crate) struct Get {
    pub(crate) key: String,
    /// Where to write it; `-` is standard output
    pub(crate) file: PathBuf,
    /// Only these bytes, both ends included
    #[arg(long, value_name = "FIRST-LAST", allow_hyphen_values = true)]
    pub(crate) range: Option<String>,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct Sql {
    /// Statements, separated by semicolons [default: read them from standard input]
    pub(crate) sql: Option<String>,
    #[arg(long, value_enum, default_value = "table")]
    pub(crate) format: Format,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Json,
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
fn size(text: &str) -> Result<u64, String> {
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
