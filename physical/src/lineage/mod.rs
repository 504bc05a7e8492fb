//! Where the rows of a scan's extents came from, so that it can slice them, or do without one.

mod axis;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::Result;
use facstore_catalog::{Dimension, ExtentRecord, ObjectRecord};
use facstore_codec::ObjectId;
use prost::Message;

pub(crate) use axis::{Axis, Interval, can_be_cut};

use crate::malformed;

type Objects = Arc<[Arc<ObjectRecord>]>;

#[derive(Debug)]
pub(crate) struct Lineage {
    /// The copy's own is the first. Never empty.
    pub(crate) axes: Vec<Axis>,
    /// Each with its super-extent's position among the sources.
    pub(crate) extents: HashMap<ObjectId, (ExtentRecord, usize)>,
    pub(crate) sources: Vec<Objects>,
}

#[derive(Message)]
pub(crate) struct WireLineage {
    #[prost(message, repeated, tag = "1")]
    dimensions: Vec<Dimension>,
    #[prost(message, repeated, tag = "2")]
    super_extents: Vec<WireSuperExtent>,
}

#[derive(Message)]
struct WireSuperExtent {
    #[prost(string, repeated, tag = "1")]
    source_keys: Vec<String>,
    #[prost(bytes = "vec", repeated, tag = "2")]
    source_records: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    extent_ids: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "4")]
    extents: Vec<ExtentRecord>,
}

impl Lineage {
    /// `None` for one of the table's own objects, which has rows of any partition.
    pub(crate) fn partition_of(&self, object: ObjectId) -> Option<u32> {
        self.extents.get(&object).map(|(extent, _)| extent.partition)
    }

    /// As far as it concerns these objects.
    pub(crate) fn to_wire(&self, objects: impl Iterator<Item = ObjectId>) -> WireLineage {
        let mut super_extents = BTreeMap::new();
        for (id, (extent, at)) in objects.filter_map(|id| self.extents.get_key_value(&id)) {
            let wire = super_extents.entry(at).or_insert_with(|| WireSuperExtent {
                source_keys: self.sources[*at].iter().map(|source| source.key.clone()).collect(),
                source_records: self.sources[*at].iter().map(|source| source.encode()).collect(),
                ..WireSuperExtent::default()
            });
            wire.extent_ids.push(id.as_bytes().into());
            wire.extents.push(extent.clone());
        }
        WireLineage {
            dimensions: self.axes.iter().map(|axis| axis.dimension.clone()).collect(),
            super_extents: super_extents.into_values().collect(),
        }
    }

    pub(crate) fn from_wire(wire: WireLineage, stored: &Schema) -> Result<Self> {
        if wire.dimensions.is_empty() {
            return Err(malformed("a copy has no dimension"));
        }
        let axes =
            wire.dimensions.iter().map(|each| Axis::of(each, stored)).collect::<Result<_>>()?;
        let (mut extents, mut sources) = (HashMap::new(), Vec::new());
        for (at, each) in wire.super_extents.into_iter().enumerate() {
            let decode = |(key, record): (&String, _)| {
                ObjectRecord::decode(key, record).map(Arc::new).map_err(malformed)
            };
            sources.push(
                each.source_keys
                    .iter()
                    .zip(each.source_records)
                    .map(decode)
                    .collect::<Result<_>>()?,
            );
            for (id, extent) in each.extent_ids.iter().zip(each.extents) {
                extents.insert(ObjectId::from_slice(id).map_err(malformed)?, (extent, at));
            }
        }
        Ok(Self { axes, extents, sources })
    }
}
