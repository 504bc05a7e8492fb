//! A template and its slices as bytes.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;

use super::Plan;
use super::codec::{MAX_PARTITIONS, ScanCodec};
use crate::lineage::Interval;
use crate::malformed;
use crate::slices::{Slice, SlicedExec};

#[derive(Message)]
struct WireSliced {
    #[prost(bytes = "bytes", tag = "1")]
    template: Bytes,
    /// For each: its partition, and its first range and the end of them, which is 0 for NULL.
    #[prost(uint32, repeated, tag = "2")]
    slices: Vec<u32>,
    #[prost(uint32, tag = "3")]
    partitions: u32,
}

#[derive(Debug)]
pub(super) struct SlicedCodec(pub(super) ScanCodec);

impl PhysicalExtensionCodec for SlicedCodec {
    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(exec) = plan.downcast_ref::<SlicedExec>() else {
            return not_impl_err!("{} cannot run on another node", plan.name());
        };
        let numbers = |slice: &Slice| match &slice.share {
            Interval::Ranges(ranges) => [slice.partition, ranges.start as u32, ranges.end as u32],
            Interval::Null => [slice.partition, 0, 0],
        };
        let wire = WireSliced {
            template: physical_plan_to_bytes_with_extension_codec(exec.own_template()?, &self.0)?,
            slices: exec.slices.iter().flat_map(numbers).collect(),
            partitions: exec.partitions() as u32,
        };
        wire.encode(bytes).map_err(malformed)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let wire = WireSliced::decode(bytes).map_err(malformed)?;
        if !(1..=MAX_PARTITIONS).contains(&wire.partitions) {
            return Err(malformed("an impossible number of partitions"));
        }
        let slice = |&[partition, start, end]: &[u32; 3]| Slice {
            partition,
            share: if end == 0 {
                Interval::Null
            } else {
                Interval::Ranges(start as usize..end as usize)
            },
            home: None,
            stored_bytes: 0,
        };
        let template =
            physical_plan_from_bytes_with_extension_codec(&wire.template, context, &self.0)?;
        let slices = wire.slices.as_chunks().0.iter().map(slice).collect();
        Ok(Arc::new(SlicedExec::new(template, slices, wire.partitions as usize)))
    }
}
