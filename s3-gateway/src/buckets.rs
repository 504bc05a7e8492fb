//! Buckets, which are schemas.

use std::time::UNIX_EPOCH;

use facstore_catalog::{DEFAULT_SCHEMA, TableChange, TableName};
use s3s::S3ErrorCode::*;
use s3s::dto::{Bucket, ListBucketsInput, ListBucketsOutput};
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;

use crate::error::{error, storage};
use crate::list::Page;
use crate::{Gateway, Result};

/// Any schema can be used as a bucket, though a new bucket follows S3's rules.
pub(crate) struct SchemaNames;

impl NameValidation for SchemaNames {
    fn validate_bucket_name(&self, name: &str) -> bool {
        TableName::new(name, name).is_ok()
    }
}

impl S3Host for Gateway {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> Result<VirtualHost<'a>> {
        let name = host.rsplit_once(':').map_or(host, |(name, _port)| name).to_lowercase();
        let closest = self.domains.iter().filter_map(|domain| match name.strip_suffix(domain)? {
            "" => Some(""),
            below => below.strip_suffix('.'),
        });
        Ok(match closest.min_by_key(|bucket| bucket.len()) {
            None | Some("") => VirtualHost::new(host),
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
        })
    }
}

impl Gateway {
    /// Says whether it was created, or exists only for as long as it holds something.
    pub(crate) async fn check_bucket(&self, bucket: &str) -> Result<bool> {
        match self.store.catalog().schema_state(bucket).await.map_err(storage)? {
            (false, false) => Err(error(NoSuchBucket, format!("there is no bucket {bucket:?}"))),
            (is_created, _) => Ok(is_created),
        }
    }

    /// A writer that first empties its bucket must still find it afterwards.
    pub(crate) async fn keep_bucket(&self, bucket: &str) -> Result<()> {
        if !self.check_bucket(bucket).await? {
            self.store.catalog().create_schema(bucket).await.map_err(storage)?;
        }
        Ok(())
    }

    pub(crate) async fn make_bucket(&self, bucket: &str) -> Result<()> {
        let catalog = self.store.catalog();
        let exists = catalog.schema_state(bucket).await.map_err(storage)? != (false, false);
        if !exists && !s3s::path::check_bucket_name(bucket) {
            let rule = "a bucket's name has 3 to 63 lower-case letters, digits, dots and hyphens";
            return Err(error(InvalidBucketName, rule));
        }
        if exists || !catalog.create_schema(bucket).await.map_err(storage)? {
            return Err(error(BucketAlreadyOwnedByYou, format!("the bucket {bucket:?} exists")));
        }
        Ok(())
    }

    pub(crate) async fn remove_bucket(&self, bucket: &str) -> Result<()> {
        self.check_bucket(bucket).await?;
        if self.store.catalog().schema_state(bucket).await.map_err(storage)?.1 {
            return Err(error(BucketNotEmpty, "the bucket still holds objects, tables or views"));
        }
        if bucket == DEFAULT_SCHEMA {
            return Err(error(InvalidRequest, "the default schema cannot be deleted"));
        }
        self.abort_all(bucket).await?;
        let change = TableChange::DropSchema { name: bucket.into(), cascade: false };
        self.store.begin_writing().commit(&change).await.map(drop).map_err(storage)
    }

    pub(crate) async fn buckets(&self, input: ListBucketsInput) -> Result<ListBucketsOutput> {
        let names = self.store.catalog().names().await.map_err(storage)?;
        let folders = Page::read(&self.store, ("", "/"), "", usize::MAX, false).await?.folders;
        let mut all = names.schemas();
        all.extend(folders.iter().filter_map(|folder| folder.strip_suffix('/')));
        let (prefix, after) =
            (input.prefix.as_deref().unwrap_or(""), input.continuation_token.as_deref());
        all.retain(|name| {
            SchemaNames.validate_bucket_name(name)
                && name.starts_with(prefix)
                && Some(*name) > after
        });
        let most = input.max_buckets.map_or(usize::MAX, |most| most.max(1) as usize);
        let bucket = |name: &&str| Bucket {
            name: Some(name.to_string()),
            // Not recorded, but some clients insist on one.
            creation_date: Some(UNIX_EPOCH.into()),
            bucket_region: None,
        };
        Ok(ListBucketsOutput {
            buckets: Some(all.iter().take(most).map(bucket).collect()),
            continuation_token: all
                .iter()
                .nth(most - 1)
                .filter(|_| all.len() > most)
                .map(|n| n.to_string()),
            prefix: input.prefix.clone(),
            owner: None,
        })
    }
}
