//! External tables: Parquet files that stay in a cloud store, and are listed for each statement.

mod file;

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Field, Fields, Schema};
use bytes::Bytes;
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use facstore_catalog::{Location, TableName};
use facstore_cloud::{Blob, CloudError};
use facstore_codec::table_schema::{self, is_in_folders, match_fields};
use facstore_codec::{RowMask, folders};
use futures::{StreamExt, TryStreamExt, stream};

pub(crate) use file::{CloudFile, CloudFiles};

use crate::context::Shared;
use crate::external;
use crate::filter::Filter;

const MAX_FILES: usize = 1_000_000;
const FOOTERS_AT_ONCE: usize = 256;

/// A `url` that ends in a slash is a folder, and any other is one file.
pub(crate) async fn list(shared: &Shared, url: &str) -> Result<Arc<[Blob]>> {
    let location = shared.store.clouds().locate(url).map_err(external)?;
    if !url.ends_with('/') {
        return Ok([location.head().await.map_err(external)?].into());
    }
    let mut blobs = location.list("", MAX_FILES + 1).await.map_err(external)?;
    if blobs.len() > MAX_FILES {
        return plan_err!("{url} holds over {MAX_FILES} objects");
    }
    blobs.retain(|blob| blob.size > 0 && !folders::is_hidden(&blob.name));
    Ok(blobs.into())
}

async fn open(shared: &Shared, blobs: Vec<&Blob>) -> Result<Vec<Arc<CloudFile>>> {
    let opening: Vec<_> = blobs.into_iter().map(|blob| shared.cloud_files.open(blob)).collect();
    let opened: Vec<_> = stream::iter(opening).buffered(FOOTERS_AT_ONCE).try_collect().await?;
    Ok(opened.into_iter().flatten().collect())
}

/// The files whose folders allow a match. The others are not even opened.
pub(crate) async fn files(
    shared: &Shared,
    (name, Location { columns, .. }): (&TableName, &Location),
    blobs: &[Blob],
    filter: Option<&Filter>,
) -> Result<Arc<[Arc<CloudFile>]>> {
    let fields =
        table_schema::merge_marked([&columns[..]]).map_err(|e| plan_datafusion_err!("{e}"))?;
    let may_match = |blob: &&Blob| {
        let found = folders::columns(&blob.name, &Fields::empty());
        let places = match_fields(&fields, &folders::fields(&found));
        let value = |id: usize| {
            let field = fields.get(id).filter(|field| is_in_folders(field))?;
            found[places[id]?].value(field.data_type()).ok()
        };
        let verdict = |test: &Arc<_>| crate::prune::verdict(test, value, 1);
        filter.is_none_or(|filter| filter.bound(&RowMask::all(1), &verdict).is_all())
    };
    let files = open(shared, blobs.iter().filter(may_match).collect()).await?;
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

/// The location and the columns of a new table. With no `declared` ones, they are its files'.
pub(crate) async fn describe(
    shared: &Shared,
    (name, url): (&TableName, &str),
    declared: Option<&Schema>,
    partitioned_by: &[String],
) -> Result<(String, Bytes)> {
    let mut url = url.to_owned();
    let location = shared.store.clouds().locate(&url).map_err(external)?;
    let is_bucket = url.matches('/').count() == 2;
    if !url.ends_with('/') {
        match location.head().await {
            Ok(blob) if blob.size > 0 && !is_bucket => {}
            Err(error) if !is_bucket && !matches!(error, CloudError::NotFound(_)) => {
                return Err(external(error));
            }
            _ => url.push('/'),
        }
    }
    let files = open(shared, list(shared, &url).await?.iter().collect()).await?;
    let is_listed =
        |field: &Field| partitioned_by.iter().any(|c| c.eq_ignore_ascii_case(field.name()));
    let fields: Vec<Field> = match declared {
        Some(declared) => {
            let marked = |field: Field| match is_listed(&field) {
                true => table_schema::in_folders(field),
                false => field,
            };
            declared.fields().iter().map(|field| marked(field.as_ref().clone())).collect()
        }
        None if files.is_empty() => return plan_err!("{url} holds no Parquet file"),
        None => inferred(&files)?.iter().map(|field| field.as_ref().clone()).collect(),
    };
    if fields.iter().filter(|field| is_listed(field)).count() < partitioned_by.len() {
        return plan_err!("{url} has no folders for some of the columns {partitioned_by:?}");
    }
    let nullable: Vec<_> = fields.into_iter().map(|field| field.with_nullable(true)).collect();
    let columns = table_schema::shape_of(&Schema::new(nullable));
    check_fit(name, &columns, &files).map(|()| (url, columns.into()))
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
