//! The connections over which the stages of a distributed query send each other rows.
//!
//! They are apart from those for calls: a stage that waits for its reader must not hold up a ping.

use facstore_codec::NodeId;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Error};

use super::rpc::{Direction, Secret, WRONG_SECRET, endpoint};
use crate::{Result, Store, StoreError};

pub(super) const MAX_CHANNELS: u64 = 4096;
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// The most that HTTP/2 allows, so that streams that are not being read cannot starve one that is.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;

/// Carries gRPC calls to one node's [`crate::QueryService`], with both ends proving the secret.
#[derive(Clone, Debug)]
pub struct StageChannel {
    channel: Channel,
    node: NodeId,
    secret: Secret,
}

impl Store {
    pub async fn stage_channel(&self, node: NodeId) -> Result<StageChannel> {
        self.meet(node).await;
        let (Some(own), Some(peer)) = (&self.membership, self.roster.get(node)) else {
            return Err(StoreError::Unavailable(format!("node {node} is not a member")));
        };
        let address = peer.state().record.address.clone();
        let channel = own.stage_channels.try_get_with_by_ref(&address, || {
            endpoint(&address, own.tls.as_ref()).map(|endpoint| {
                endpoint
                    .initial_stream_window_size(STREAM_WINDOW_BYTES)
                    .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
                    .connect_lazy()
            })
        });
        let channel = channel.map_err(|cause| StoreError::Unavailable(cause.to_string()))?;
        Ok(StageChannel { channel, node, secret: own.secret.clone() })
    }
}

impl StageChannel {
    pub async fn call(
        mut self,
        mut call: http::Request<Body>,
    ) -> std::result::Result<http::Response<Body>, Error> {
        let mut headers = MetadataMap::from_headers(std::mem::take(call.headers_mut()));
        self.secret.prove(Direction::Call, self.node.0, &mut headers);
        *call.headers_mut() = headers.into_headers();
        std::future::poll_fn(|context| self.channel.poll_ready(context)).await?;
        let response = self.channel.call(call).await?;
        let headers = MetadataMap::from_headers(response.headers().clone());
        Ok(match self.secret.is_proven(Direction::Reply, self.node.0, &headers) {
            true => response,
            false => Status::unauthenticated(WRONG_SECRET).into_http(),
        })
    }
}
