//! External tables: Parquet files that stay in a cloud store, and are listed for each statement.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Field, Fields, Schema};
use bytes::Bytes;
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use facstore_catalog::{ExternalFiles, TableName};
use facstore_cloud::{Blob, CloudError};
use facstore_codec::table_schema::{self, is_in_folders, match_fields};
use facstore_codec::{RowMask, folders};
use futures::{StreamExt, TryStreamExt, stream};

use crate::context::{Context, Shared};
use crate::external;
use crate::file::{CloudFile, list_cloud};
use crate::filter::Filter;

const FOOTERS_AT_ONCE: usize = 256;

/// The statement holds their footers until it ends, so those count against its memory.
async fn open(context: &Context, blobs: Vec<&Blob>) -> Result<Vec<Arc<CloudFile>>> {
    let opening: Vec<_> =
        blobs.into_iter().map(|blob| context.shared.cloud_files.open(blob)).collect();
    let (mut opening, mut files) = (stream::iter(opening).buffered(FOOTERS_AT_ONCE), Vec::new());
    while let Some(opened) = opening.try_next().await? {
        opened.iter().try_for_each(|file| context.footer_memory().try_grow(file.memory_bytes()))?;
        files.extend(opened);
    }
    Ok(files)
}

/// The files whose folders allow a match. The others are not even opened.
pub(crate) async fn files(
    context: &Context,
    (name, ExternalFiles { columns, .. }): (&TableName, &ExternalFiles),
    blobs: &[Blob],
    filter: Option<&Filter>,
) -> Result<Arc<[Arc<CloudFile>]>> {
    let fields =
        table_schema::merge_marked([&columns[..]]).map_err(|e| plan_datafusion_err!("{e}"))?;
    let may_match = |blob: &&Blob| {
        let Some(filter) = filter else { return true };
        let found = folders::columns(&blob.name, &Fields::empty());
        let places = match_fields(&fields, &folders::fields(&found));
        let value = |id: usize| {
            let field = fields.get(id).filter(|field| is_in_folders(field))?;
            found[places[id]?].value(field.data_type()).ok()
        };
        let verdict = |test: &Arc<_>| crate::prune::verdict(test, value, 1);
        filter.bound(&RowMask::all(1), &verdict).is_all()
    };
    let files = open(context, blobs.iter().filter(may_match).collect()).await?;
    check_fit(name, columns, &files).map(|()| files.into())
}

/// A file may lack columns, and have others. Those that it shares must hold no wider type.
fn check_fit(name: &TableName, columns: &[u8], files: &[Arc<CloudFile>]) -> Result<()> {
    let failed = |error| plan_datafusion_err!("{error}");
    let table = table_schema::merge([columns]).map_err(failed)?;
    let marked = table_schema::merge_marked([columns]).map_err(failed)?;
    let mut checked = HashSet::new();
    for file in files.iter().filter(|file| checked.insert(&file.shape)) {
        let in_file = match_fields(table.fields(), file.footer.schema.fields());
        let misfit = |merged: Schema| {
            in_file.iter().enumerate().find_map(|(at, in_file)| {
                let (ours, theirs) = (table.field(at), file.footer.schema.field((*in_file)?));
                let (name, wanted, found) = (ours.name(), ours.data_type(), theirs.data_type());
                if is_in_folders(&marked[at]) {
                    return Some(format!(
                        "column {name:?} is in the table's folders and in this file"
                    ));
                }
                (merged.field(at).data_type() != wanted).then(|| {
                    format!("column {name:?} is {wanted} in the table and {found} in this file")
                })
            })
        };
        let merged = table_schema::merge([columns, &file.shape]);
        if let Some(cause) = merged.map_or_else(|conflict| Some(conflict.to_string()), misfit) {
            return exec_err!("{} does not fit table {name}: {cause}", file.blob.location);
        }
    }
    Ok(())
}

/// The location and the columns of a new table. Unless more than those of its folders are
/// `declared`, they are its files'.
pub(crate) async fn describe(
    context: &Context,
    (name, typed): (&TableName, &str),
    declared: &Fields,
    partitioned_by: &[String],
) -> Result<(String, Bytes)> {
    let url = settle(&context.shared, typed).await?;
    let files =
        open(context, list_cloud(&context.shared.store, &url).await?.iter().collect()).await?;
    let is_listed =
        |field: &Field| partitioned_by.iter().any(|c| c.eq_ignore_ascii_case(field.name()));
    let is_complete = declared.iter().any(|field| !is_listed(field));
    if files.is_empty() && !(is_complete && typed.ends_with('/')) {
        return plan_err!("{url} holds no Parquet file");
    }
    for column in partitioned_by.iter().filter(|_| !files.is_empty()) {
        let folders = |file: &Arc<CloudFile>| {
            folders::fields(&folders::columns(&file.blob.name, &Fields::empty()))
        };
        if !files
            .iter()
            .any(|file| folders(file).iter().any(|f| f.name().eq_ignore_ascii_case(column)))
        {
            return plan_err!("{url} has no folder such as {column}=1");
        }
    }
    let mut all = if is_complete { Vec::new() } else { inferred(&files)?.to_vec() };
    all.retain(|found| {
        !declared.iter().any(|field| field.name().eq_ignore_ascii_case(found.name()))
    });
    all.extend(declared.iter().map(|field| match is_listed(field) {
        true => table_schema::in_folders(field.as_ref().clone()).into(),
        false => field.clone(),
    }));
    let nullable = all.iter().map(|field| field.as_ref().clone().with_nullable(true));
    let columns = table_schema::shape_of(&Schema::new(nullable.collect::<Vec<_>>()));
    check_fit(name, &columns, &files).map(|()| (url, columns.into()))
}

/// `typed` as [`list_cloud`] takes it: with a closing slash unless there is a file of that name.
async fn settle(shared: &Shared, typed: &str) -> Result<String> {
    let location = shared.store.clouds().locate(typed).map_err(external)?;
    let is_folder = typed.ends_with('/')
        || typed.matches('/').count() == 2
        || match location.head().await {
            Ok(blob) => blob.size == 0,
            Err(CloudError::NotFound(_)) => true,
            Err(error) => return Err(external(error)),
        };
    Ok(format!("{}{}", typed.trim_end_matches('/'), if is_folder { "/" } else { "" }))
}

fn inferred(files: &[Arc<CloudFile>]) -> Result<Fields> {
    let mut seen = HashSet::new();
    let shapes =
        files.iter().map(|file| (file, table_schema::shape(&file.footer, &file.blob.name)));
    let shapes: Vec<_> = shapes.filter(|(_, shape)| seen.insert(shape.clone())).collect();
    let mut last = String::new();
    let taken = shapes.iter().map(|(file, shape)| {
        last = file.blob.location.to_string();
        &shape[..]
    });
    let merged = table_schema::merge_marked(taken);
    merged.map_err(|conflict| {
        plan_datafusion_err!("{last} does not fit the files before it: {conflict}")
    })
}
