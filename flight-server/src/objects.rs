//! Putting, getting, listing and deleting objects.

use std::ops::Range;

use arrow_flight::FlightData;
use facstore_catalog::{CatalogError, Condition, TableName, check_key};
use facstore_client::protocol::{
    self, Delete, Download, Get, List, ObjectInfo, Put, PutEnd, Stored,
};
use facstore_store::{Content, PutOptions};
use futures::{StreamExt, TryStreamExt, stream};

use crate::reports::object_info;
use crate::status::{self, invalid};
use crate::{Replies, Result, Server, one};

const LIST_PAGE_OBJECTS: usize = 1000;

impl Server {
    pub(crate) async fn put(&self, put: Put, mut messages: Replies<FlightData>) -> Result<Stored> {
        let layout =
            put.layout.as_deref().map(str::parse).transpose().map_err(invalid)?.unwrap_or_default();
        let options = PutOptions {
            layout,
            condition: Condition { replace: put.replace, ..Condition::default() },
            content: if put.table.is_some() { Content::TableData } else { Content::Any },
            ..PutOptions::default()
        };
        let key = self.key_for(put).await.map_err(status::storage)?;

        let mut spool = self.store.spool().await.map_err(status::storage)?;
        let end: PutEnd = loop {
            let message = messages
                .try_next()
                .await?
                .ok_or_else(|| invalid("the upload ended early; nothing was stored"))?;
            spool.write(message.data_body).await.map_err(status::storage)?;
            if !message.app_metadata.is_empty() {
                break serde_json::from_slice(&message.app_metadata).map_err(invalid)?;
            }
        };
        if end != (PutEnd { size_bytes: spool.size(), crc32: spool.checksum() }) {
            return Err(invalid("the upload was damaged on the way; nothing was stored"));
        }
        let stored = self.store.put(&key, spool, &options).await.map_err(status::storage)?;
        let mut reply = Stored::default();
        reply.object = object_info(&stored.object.record);
        reply.object.table = stored.table.map(|table| table.to_string());
        reply.layout = stored.object.manifest.plan.layout().to_string();
        reply.degraded_stripes = stored.degraded_stripes as u64;
        Ok(reply)
    }

    /// Refuses what it can before the bytes are sent. The commit checks again.
    async fn key_for(&self, put: Put) -> std::result::Result<String, CatalogError> {
        let catalog = self.store.catalog();
        check_key(&put.key)?;
        let key = match &put.table {
            Some(table) => {
                let typed = TableName::parse(table)?;
                catalog.names().await?.resolve(typed.schema(), typed.name())?.prefix() + &put.key
            }
            None => put.key,
        };
        match catalog.object(&key).await? {
            Some(_) if !put.replace => Err(CatalogError::Exists(key)),
            _ => Ok(key),
        }
    }

    pub(crate) async fn get(&self, get: Get) -> Result<Replies<FlightData>> {
        let opened = self.store.open(&get.key).await.map_err(status::storage)?;
        let size = opened.0.record.size();
        let range = get.range.map_or(Ok(0..size), |text| byte_range(&text, size))?;
        let mut download = Download::default();
        download.size_bytes = range.end - range.start;
        let first = FlightData::new().with_app_metadata(protocol::to_json(&download));
        let pieces = self.store.stream(opened, range).map_err(status::storage)?;
        let messages =
            pieces.map_ok(|piece| FlightData::new().with_data_body(piece)).map_err(status::storage);
        Ok(one(first).chain(messages).boxed())
    }

    pub(crate) fn list(&self, List { prefix }: List) -> Replies<Vec<ObjectInfo>> {
        let start = (self.store.catalog().clone(), prefix, String::new());
        let pages = stream::try_unfold(start, |(catalog, prefix, after)| async move {
            let page = catalog
                .objects(&prefix, &after, LIST_PAGE_OBJECTS)
                .await
                .map_err(status::storage)?;
            Ok(page.last().map(|last| {
                let own = page.iter().filter(|object| !object.is_extent());
                (own.map(object_info).collect(), (catalog, prefix, last.key.clone()))
            }))
        });
        pages.boxed()
    }

    pub(crate) async fn delete(&self, Delete { key }: Delete) -> Result<()> {
        self.store.delete(&key).await.map_err(status::storage)
    }
}

/// Follows HTTP: both ends count, and a range may reach past the end but not start there.
fn byte_range(text: &str, size: u64) -> Result<Range<u64>> {
    let parse = || {
        Some(match text.split_once('-')? {
            ("", count) => size.saturating_sub(count.parse().ok()?)..size,
            (first, "") => first.parse().ok()?..size,
            (first, last) => {
                let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
                (first <= last).then_some(first..last.saturating_add(1).min(size))?
            }
        })
    };
    match parse() {
        Some(range) if !range.is_empty() => Ok(range),
        Some(_) => Err(status::status(
            tonic::Code::OutOfRange,
            format!("range {text} is outside the object's {size} bytes"),
        )),
        None => Err(invalid(format!(
            "a range looks like 100-199, with its first byte first, not {text:?}"
        ))),
    }
}
