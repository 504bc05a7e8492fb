//! Putting, getting, listing and deleting objects.

use arrow_flight::{FlightData, FlightDescriptor, Ticket};
use bytes::{Bytes, BytesMut};
use futures::channel::mpsc;
use futures::{SinkExt, Stream, TryStreamExt, stream};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::protocol::{self, Command, Download, Inspection, ObjectInfo, Put, PutEnd, Stored};
use crate::{Client, Result, unexpected};

const PIECE_BYTES: usize = 1 << 20;

impl Client {
    /// Stores all of `source`, and tells `progress` how many bytes have been sent.
    pub async fn put(
        &self,
        put: &Put,
        mut source: impl AsyncRead + Unpin,
        progress: impl Fn(u64),
    ) -> Result<Stored> {
        let (mut sender, messages) = mpsc::channel(2);
        let send = async {
            let mut message =
                FlightData::new().with_descriptor(FlightDescriptor::new_cmd(put.pack()));
            let (mut size_bytes, mut checksum) = (0, crc32fast::Hasher::new());
            // If the server stops listening, its reply says why.
            while sender.send(message).await.is_ok() {
                progress(size_bytes);
                let mut piece = BytesMut::with_capacity(PIECE_BYTES);
                while piece.len() < PIECE_BYTES && source.read_buf(&mut piece).await? > 0 {}
                if piece.is_empty() {
                    let end = PutEnd { size_bytes, crc32: checksum.finalize() };
                    let _ = sender
                        .send(FlightData::new().with_app_metadata(protocol::to_json(&end)))
                        .await;
                    break;
                }
                size_bytes += piece.len() as u64;
                checksum.update(&piece);
                message = FlightData::new().with_data_body(piece);
            }
            sender.close_channel();
            std::future::pending().await
        };
        let receive = async {
            let mut replies = self.open(self.flight.clone().do_put(self.request(messages)).await?);
            let reply = replies.try_next().await?.ok_or_else(|| unexpected("it is empty"))?;
            serde_json::from_slice(&reply.app_metadata).map_err(unexpected)
        };
        tokio::select! {
            unreadable = send => unreadable,
            stored = receive => stored,
        }
    }

    /// How many bytes will come, and the bytes. The stream fails unless all of them do.
    pub async fn get(
        &self,
        key: &str,
        range: Option<&str>,
    ) -> Result<(Download, impl Stream<Item = Result<Bytes>> + use<>)> {
        let ticket =
            Ticket::new(protocol::Get { key: key.into(), range: range.map(Into::into) }.pack());
        let mut messages = self.open(self.flight.clone().do_get(self.request(ticket)).await?);
        let first = messages.try_next().await?.unwrap_or_default();
        let download: Download = serde_json::from_slice(&first.app_metadata).map_err(unexpected)?;
        let size_bytes = download.size_bytes;
        let pieces =
            stream::try_unfold((messages, 0), move |(mut messages, received)| async move {
                match messages.try_next().await? {
                    Some(FlightData { data_body, .. }) => {
                        let received = received + data_body.len() as u64;
                        Ok(Some((data_body, (messages, received))))
                    }
                    None if received == size_bytes => Ok(None),
                    None => Err(unexpected(format!("it sent {received} of {size_bytes} bytes"))),
                }
            });
        Ok((download, pieces))
    }

    /// In key order.
    pub async fn list(&self, prefix: &str) -> Result<Vec<ObjectInfo>> {
        self.command(&protocol::List { prefix: prefix.into() }).await?.try_concat().await
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        self.ask(&protocol::Delete { key: key.into() }).await
    }

    pub async fn inspect(&self, key: &str) -> Result<Inspection> {
        self.ask(&protocol::Inspect { key: key.into() }).await
    }
}
