//! What a server may take of its machine.

use std::path::Path;

use anyhow::{Result, ensure};
use facstore_physical::Limits;

use crate::arguments::ServerOptions;

const SPILL_DIR: &str = "query-spill";
/// Queries need so much memory before any is spared for a cache.
const UNCACHED_BYTES: u64 = 256 << 20;
/// File handles left for blocks, peers and spills when all connections are taken.
const RESERVED_HANDLES: u64 = 512;

/// Call once the store has locked `data`, since this clears the spills of an earlier run.
pub(super) fn limits(data: &Path, options: &ServerOptions) -> Result<Limits> {
    let memory = options.memory_limit.unwrap_or_else(|| available_memory() / 2);
    let cache = options.cache_size.unwrap_or(memory.saturating_sub(UNCACHED_BYTES) / 4);
    ensure!(cache < memory, "--cache-size is part of --memory-limit, so it must be smaller");
    let spill_dir = data.join(SPILL_DIR);
    // If this fails, the space stays taken and nothing else is wrong.
    let _ = std::fs::remove_dir_all(&spill_dir);
    Ok(Limits {
        memory_bytes: (memory - cache) as usize,
        cache_bytes: cache,
        spill_dir,
        timeout: options.query_timeout,
        concurrent_statements: options.max_queries as usize,
    })
}

/// The machine's memory or its container's, and a guess where neither can be read.
fn available_memory() -> u64 {
    let first_number = |path: &str| {
        std::fs::read_to_string(path)
            .ok()?
            .split_whitespace()
            .find_map(|word| word.parse::<u64>().ok())
    };
    let machine = first_number("/proc/meminfo").map(|kibibytes| kibibytes << 10);
    machine.into_iter().chain(first_number("/sys/fs/cgroup/memory.max")).min().unwrap_or(4 << 30)
}

/// For each listener.
pub(super) fn max_connections(options: &ServerOptions) -> Result<usize> {
    let handles = rlimit::increase_nofile_limit(u64::MAX)?;
    // An S3 connection may have a spool file too.
    let each = if options.storage.s3_listen.is_some() { 3 } else { 1 };
    let affordable = handles.saturating_sub(RESERVED_HANDLES).max(handles / 4) / each;
    if affordable < options.max_connections.into() {
        tracing::warn!("the limit of {handles} open files allows only {affordable} connections");
    }
    Ok(affordable.min(options.max_connections.into()) as usize)
}
