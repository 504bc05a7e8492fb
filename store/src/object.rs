//! One version of an object, and where its parts are.

use std::ops::Range;
use std::sync::Arc;

use facstore_catalog::ObjectRecord;
use facstore_codec::parquet_file::Footer;
use facstore_codec::{FormatError, Manifest, NodeId, Segment};

/// Its blocks stay in place only while a [`crate::Pin`] on it lasts.
#[derive(Clone, Debug)]
pub struct Object {
    pub record: Arc<ObjectRecord>,
    pub manifest: Arc<Manifest>,
}

#[derive(Clone, Debug)]
pub struct ChunkPlace {
    pub row_group: usize,
    pub column: String,
    pub range: Range<u64>,
    /// `None` for a chunk that is split over blocks.
    pub whole: Option<(Segment, NodeId)>,
}

impl Object {
    /// The segment and node that hold all of `range`, if there are such.
    pub(crate) fn whole(&self, range: Range<u64>) -> Option<(Segment, NodeId)> {
        let segment = self.manifest.plan.whole(range)?;
        Some((segment, self.record.stripes[segment.stripe as usize][segment.index as usize].0))
    }

    /// Empty for an object that is not Parquet.
    pub fn chunks(&self) -> Result<Vec<ChunkPlace>, FormatError> {
        let footer = Footer::of(&self.manifest)?;
        let chunks = footer.iter().flat_map(Footer::chunks).map(|(chunk, column)| ChunkPlace {
            row_group: chunk.row_group,
            column: column.column_path().string(),
            whole: self.whole(chunk.range.clone()),
            range: chunk.range,
        });
        Ok(chunks.collect())
    }
}
