//! The command line.

mod server;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use facstore_codec::Layout;
use facstore_flight_server::Role;

pub(crate) use server::{ClusterOptions, Demo, Serve, ServerOptions, StorageOptions};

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
    /// How to write each line of the log
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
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
    /// Give a table a partitioned copy for each of up to three columns
    Optimize(Optimize),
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
    /// Move blocks, to level the nodes' bytes and to suit what is being read
    Rebalance {
        /// Only show the moves and what they should gain
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Print a script that completes commands and flags in a shell
    Completions { shell: clap_complete::Shell },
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
pub(crate) struct Optimize {
    #[arg(value_name = "[SCHEMA.]NAME", required_unless_present = "suggest")]
    pub(crate) table: Option<String>,
    /// COLUMN=TABLE.COLUMN shares another table's boundaries, for joins [default: those it has]
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub(crate) dimensions: Vec<String>,
    /// Only show what it would cost
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Remove the table's copies
    #[arg(long, conflicts_with = "dimensions")]
    pub(crate) undo: bool,
    /// Propose dimensions from the server's recent queries
    #[arg(long, conflicts_with_all = ["dimensions", "undo"])]
    pub(crate) suggest: bool,
    /// How much of the table is sorted and committed at a time [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = server::size)]
    pub(crate) super_extent_size: Option<u64>,
    #[command(flatten)]
    pub(crate) report: Report,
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
