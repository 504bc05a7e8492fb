//! `put`, `get` and `rm`.

use std::collections::HashSet;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use facstore_client::{Client, protocol};
use futures::TryStreamExt;

use super::{listening, reports, say, unless_unread};
use crate::arguments::{Connection, Get, Put};
use crate::progress;

const STANDARD_STREAM: &str = "-";

pub(super) async fn put(arguments: Put) -> Result<()> {
    let requests = requests(&arguments)?;
    let client = arguments.report.connection.open().await?;
    let mut all = Vec::new();
    for (path, request) in arguments.files.iter().zip(requests) {
        let stored =
            put_file(&client, path, &request).await.with_context(|| path.display().to_string())?;
        if !arguments.report.json {
            say(reports::stored(&stored))?;
        }
        all.push(stored);
    }
    arguments.report.print(&all, |_| String::new())
}

/// Checks every file before any is sent.
fn requests(Put { files, table, key, layout, replace, .. }: &Put) -> Result<Vec<protocol::Put>> {
    let mut names = HashSet::new();
    let request = |path: &std::path::PathBuf| {
        let is_stdin = path.as_os_str() == STANDARD_STREAM;
        if !is_stdin && path.metadata().with_context(|| path.display().to_string())?.is_dir() {
            bail!("{} is a directory; name the files in it", path.display());
        }
        let mut request = match (table, key) {
            (Some(table), None) => {
                let name = path.file_name().and_then(|name| name.to_str()).filter(|_| !is_stdin);
                let name =
                    name.with_context(|| format!("{} needs a file name in UTF-8", path.display()))?;
                if !names.insert(name.to_owned()) {
                    bail!("two files are named {name:?}, and would get the same key");
                }
                protocol::Put::in_table(table, name)
            }
            (None, Some(key)) if files.len() == 1 => protocol::Put::at_key(key),
            (None, Some(_)) => bail!("--key takes one file"),
            _ => bail!("give either --table or --key"),
        };
        (request.layout, request.replace) = (Some(layout.to_string()), *replace);
        Ok(request)
    };
    files.iter().map(request).collect()
}

pub(super) async fn put_file(
    client: &Client,
    path: &Path,
    request: &protocol::Put,
) -> Result<protocol::Stored> {
    if path.as_os_str() == STANDARD_STREAM {
        let bar = progress::bytes(&request.key, None);
        return Ok(client.put(request, tokio::io::stdin(), |sent| bar.set_position(sent)).await?);
    }
    let file = tokio::fs::File::open(path).await?;
    let about = file.metadata().await?;
    let bar = progress::bytes(&request.key, about.is_file().then_some(about.len()));
    Ok(client.put(request, file, |sent| bar.set_position(sent)).await?)
}

pub(super) async fn get(Get { key, file, range, connection }: Get) -> Result<()> {
    let (download, pieces) = connection.open().await?.get(&key, range.as_deref()).await?;
    let size = download.size_bytes;
    let bar = progress::bytes(&key, Some(size));
    let copy_to = async |out: &mut dyn Write| {
        let mut pieces = std::pin::pin!(pieces);
        while let Some(piece) = pieces.try_next().await? {
            facstore_store::write_in_steps(out, &piece)?;
            bar.inc(piece.len() as u64);
        }
        anyhow::Ok(out.flush()?)
    };
    let cannot_write = || format!("cannot write {}", file.display());
    if file.as_os_str() == STANDARD_STREAM {
        return unless_unread(copy_to(&mut std::io::stdout()).await);
    }
    let existing = file.metadata().ok();
    if existing.as_ref().is_some_and(|about| !about.is_file()) {
        return copy_to(
            &mut std::fs::OpenOptions::new().write(true).open(&file).with_context(cannot_write)?,
        )
        .await;
    }
    // The name appears only once the file is whole. A link is followed, not replaced.
    let target =
        file.canonicalize().or_else(|_| std::path::absolute(&file)).with_context(cannot_write)?;
    let permissions =
        existing.map_or(std::fs::Permissions::from_mode(0o666), |about| about.permissions());
    let stop = listening::stop_signal()?;
    let mut partial = tempfile::Builder::new()
        .prefix(".facstore-")
        .permissions(permissions)
        .tempfile_in(target.parent().unwrap_or(&target))
        .with_context(cannot_write)?;
    tokio::select! {
        copied = copy_to(partial.as_file_mut()) => copied?,
        () = stop => bail!("interrupted"),
    }
    partial.as_file().sync_all().with_context(cannot_write)?;
    partial.persist(&target).with_context(cannot_write)?;
    Ok(())
}

pub(super) async fn remove(keys: &[String], connection: &Connection) -> Result<()> {
    let client = connection.open().await?;
    for key in keys {
        client.delete(key).await?;
    }
    Ok(())
}
