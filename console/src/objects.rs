//! The list of objects, and where one of them lies.

use std::collections::HashMap;

use facstore_catalog::ObjectRecord;
use facstore_codec::NodeId;
use facstore_store::StoreError;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Console;

const PAGE_OBJECTS: usize = 200;
/// A picture of more shows nothing.
const MAX_STRIPES: usize = 50;
const MAX_PIECES: usize = 20_000;

#[derive(Deserialize)]
pub(crate) struct Listing {
    prefix: String,
    after: String,
}

fn describe(object: &ObjectRecord) -> Value {
    json!({
        "key": object.key,
        "size_bytes": object.size(),
        "stored_bytes": object.stored_bytes(),
        "rows": object.rows,
        "code": object.code.to_string(),
        "stripes": object.stripes.len(),
    })
}

impl Console {
    pub(crate) async fn objects(
        &self,
        Listing { prefix, after }: Listing,
    ) -> Result<Value, StoreError> {
        let page = self.store.catalog().objects(&prefix, &after, PAGE_OBJECTS).await?;
        let own = page.iter().filter(|object| !object.is_extent());
        Ok(json!({
            "objects": own.map(describe).collect::<Value>(),
            "more_after": page.get(PAGE_OBJECTS - 1).map(|last| &last.key),
        }))
    }

    /// A chunk that is split is several pieces.
    pub(crate) async fn object(&self, key: String) -> Result<Value, StoreError> {
        let (object, _pin) = self.store.open(&key).await?;
        let (record, plan, chunks) = (&object.record, &object.manifest.plan, object.chunks()?);
        let (mut columns, mut numbers) = (Vec::new(), HashMap::new());
        let mut pieces = HashMap::<_, Vec<_>>::new();
        for chunk in chunks.iter().take(MAX_PIECES) {
            let column = *numbers.entry(&chunk.column).or_insert_with(|| {
                columns.push(&chunk.column);
                columns.len() - 1
            });
            for segment in plan.locate(chunk.range.clone()) {
                pieces.entry((segment.stripe, segment.index)).or_default().push(json!({
                    "column": column,
                    "row_group": chunk.row_group,
                    "offset": segment.block_offset,
                    "size_bytes": segment.len,
                    "split": chunk.whole.is_none(),
                }));
            }
        }
        let stripe = |(stripe, blocks): (u32, &Vec<_>)| {
            let block = |(index, &(node, len)): (u32, &(NodeId, u64))| {
                json!({
                    "node": (node != ObjectRecord::NOWHERE).then_some(node.0),
                    "up": self.store.is_ready(node),
                    "parity": index as usize >= record.code.k(),
                    "size_bytes": len,
                    "pieces": pieces.get(&(stripe, index)).map_or(&[][..], Vec::as_slice),
                })
            };
            (0..).zip(blocks).map(block).collect::<Value>()
        };
        Ok(json!({
            "object": describe(record),
            "layout": plan.layout().to_string(),
            "chunks": chunks.len(),
            "split_chunks": chunks.iter().filter(|chunk| chunk.whole.is_none()).count(),
            "columns": columns,
            "stripes": (0..).zip(&record.stripes).take(MAX_STRIPES).map(stripe).collect::<Value>(),
            "is_cut": chunks.len() > MAX_PIECES || record.stripes.len() > MAX_STRIPES,
        }))
    }
}
