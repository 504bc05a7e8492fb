//! Reading a range of an object.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::GetOptions;

use crate::error::has_status;
use crate::hedge::{Arrival, hedged};
use crate::model::Kind;
use crate::{CloudError, Location, Result, on_network};

impl Location {
    /// For a range that may be far longer than the object. It takes one request, without waiting.
    pub async fn read_start(&self, range: Range<u64>) -> Result<Bytes> {
        let this = self.clone();
        on_network(async move { this.fetch(None, range).await }).await
    }

    /// As much of `range` as the object has, in one request.
    pub(crate) async fn fetch(&self, etag: Option<&str>, range: Range<u64>) -> Result<Bytes> {
        let options = GetOptions::new().with_range(Some(range)).with_if_match(etag);
        let attempt = |progress| async {
            match self.get(options.clone(), progress).await {
                Err(past_the_end) if has_status(&past_the_end, "416") => Ok(Bytes::new()),
                outcome => outcome.map_err(|error| CloudError::at(self, error)),
            }
        };
        hedged(&self.cloud.model, Kind::Read, attempt).await
    }

    async fn get(
        &self,
        options: GetOptions,
        progress: Arc<Arrival>,
    ) -> object_store::Result<Bytes> {
        let model = &self.cloud.model;
        let reply = self.cloud.client.get_opts(&self.path, options).await?;
        let len = reply.range.end - reply.range.start;
        progress.answered(model, len);
        let (began, was_idle) = (Instant::now(), model.is_link_idle());
        let (mut body, mut bytes) = (reply.into_stream(), Vec::with_capacity(len as usize));
        while bytes.len() as u64 <= len
            && let Some(piece) = body.try_next().await?
        {
            bytes.extend_from_slice(&piece);
            progress.note_received(bytes.len() as u64);
            model.received(piece.len() as u64);
        }
        if bytes.len() as u64 != len {
            let source = format!("{} bytes arrived in place of {len}", bytes.len()).into();
            return Err(object_store::Error::Generic { store: "cloud", source });
        }
        if was_idle && model.is_link_idle() {
            model.body_took(len, began.elapsed());
        }
        Ok(bytes.into())
    }
}
