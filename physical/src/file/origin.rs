//! Where a scanned file's bytes are.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use facstore_catalog::TableName;
use facstore_codec::{BlockId, ObjectId, Segment};
use facstore_store::{Object, Store, Traffic};

use super::CloudFile;
use crate::column::Place;
use crate::external;

#[derive(Debug)]
pub(crate) enum Origin {
    Nodes(Object),
    Cloud(Arc<CloudFile>),
}

impl Origin {
    /// Never means other bytes.
    pub(crate) fn id(&self) -> ObjectId {
        match self {
            Self::Nodes(object) => object.record.id,
            Self::Cloud(file) => file.id,
        }
    }

    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Nodes(object) => object.manifest.plan.size(),
            Self::Cloud(file) => file.blob.size,
        }
    }

    /// How many bytes are read to rebuild one. Without parity, no number will do.
    pub(crate) fn k(&self) -> usize {
        match self {
            Self::Nodes(object) if object.record.code.m() > 0 => object.record.code.k(),
            _ => usize::MAX,
        }
    }

    /// Below its table.
    pub(crate) fn path(&self) -> &str {
        match self {
            // It holds its folders' columns itself.
            Self::Nodes(object) if object.record.is_extent() => "",
            Self::Nodes(object) => TableName::path_in(&object.record.key),
            Self::Cloud(file) => &file.blob.name,
        }
    }

    /// For a float chunk, numbered by row group and then column. Only a put looks for NaNs.
    pub(crate) fn may_hold_nan(&self, chunk: u32) -> bool {
        let Self::Nodes(object) = self else { return true };
        let part = object.manifest.parquet.as_ref();
        part.is_none_or(|part| part.nan_chunks.binary_search(&chunk).is_ok())
    }

    /// Empty for bytes that no node has.
    pub(crate) fn places(&self, range: Range<u64>) -> Vec<Place> {
        let Self::Nodes(Object { record, manifest }) = self else { return Vec::new() };
        let place = |segment: Segment| Place {
            node: record.stripes[segment.stripe as usize][segment.index as usize].0,
            block: BlockId { object: record.id, stripe: segment.stripe, index: segment.index },
            in_block: segment.block_range(),
        };
        manifest.plan.locate(range).map(place).collect()
    }

    pub(crate) async fn read(
        &self,
        (store, traffic): (&Store, &Traffic),
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>> {
        match self {
            Self::Nodes(object) => store.read(object, ranges, traffic).await.map_err(external),
            Self::Cloud(file) => file.read(ranges, traffic).await,
        }
    }
}
