//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use facstore_codec::{Code, Layout};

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
    Demo(Demo),
    /// Run the server
    Serve(Serve),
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
}

#[derive(Args)]
pub(crate) struct ServerOptions {
    /// The Flight SQL address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50051")]
    pub(crate) listen: String,
    /// Data and parity blocks for new objects [default: the store's, at first 6+3]
    #[arg(long, value_name = "K+M")]
    pub(crate) code: Option<Code>,
    /// Extra storage that keeping chunks whole may cost
    #[arg(long, value_name = "PERCENT", default_value = "2%", value_parser = percent)]
    pub(crate) budget: f64,
    /// A node's directory, once for each node, to put each on its own disk [default: DIR/nodes/*]
    #[arg(long, value_name = "DIR", value_delimiter = ',')]
    pub(crate) node_dir: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Connection {
    /// The server to talk to
    #[arg(long, value_name = "URL", default_value = "grpc://127.0.0.1:50051")]
    pub(crate) server: String,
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
