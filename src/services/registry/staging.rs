//! Lets only one request at a time write to an upload.
//!
//! If a connection dies without closing, the client retries while its old request still holds the
//! upload. So after a short wait, the newer request takes over and the older request fails.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::error::{Code, Error, Result};
use crate::platform::blobs::{BlobStore, Incoming, Staged};
use crate::platform::files::if_present;
use crate::types::UploadId;

const LOCK_ATTEMPTS: u32 = 50;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(20);

pub struct Staging {
    storage: Arc<dyn BlobStore>,
    /// Broadcasts the ID of each upload that a newer request wants to take over.
    takeovers: broadcast::Sender<UploadId>,
}

impl Staging {
    pub fn new(storage: Arc<dyn BlobStore>) -> Self {
        Self { storage, takeovers: broadcast::Sender::new(64) }
    }

    pub async fn acquire(&self, id: &UploadId) -> Result<Box<dyn Staged>> {
        if let Some(staged) = self.try_open(id).await? {
            return Ok(staged);
        }
        // The send may have no receiver, if the request that holds the upload is in another
        // process.
        self.takeovers.send(id.clone()).ok();
        self.try_open(id).await?.ok_or_else(Error::upload_is_busy)
    }

    /// Returns the number of bytes received so far, without interrupting a request that is writing.
    pub async fn length(&self, id: &UploadId) -> Result<u64> {
        match self.try_open(id).await? {
            Some(staged) => Ok(staged.length()),
            None => if_present(self.storage.staged_length(id).await)?.ok_or_else(unknown_upload),
        }
    }

    /// Wraps a request body so that it fails when a newer request takes over the upload.
    pub fn abort_on_takeover(&self, id: &UploadId, body: Incoming) -> Incoming {
        let start = (body, self.takeovers.subscribe(), id.clone());
        let parts = stream::try_unfold(start, |(mut body, mut takeovers, id)| async move {
            let part = tokio::select! {
                part = body.try_next() => part?,
                () = takeover_requested(&mut takeovers, &id) => return Err(Error::upload_is_busy()),
            };
            Ok(part.map(|part| (part, (body, takeovers, id))))
        });
        parts.boxed()
    }

    async fn try_open(&self, id: &UploadId) -> Result<Option<Box<dyn Staged>>> {
        for _ in 0..LOCK_ATTEMPTS {
            match if_present(self.storage.open_staged(id).await) {
                Err(held) if held.kind() == ErrorKind::WouldBlock => {
                    tokio::time::sleep(LOCK_RETRY_DELAY).await
                }
                opened => return opened?.map(Some).ok_or_else(unknown_upload),
            }
        }
        Ok(None)
    }
}

async fn takeover_requested(takeovers: &mut broadcast::Receiver<UploadId>, id: &UploadId) {
    loop {
        match takeovers.recv().await {
            Ok(other) if other == *id => return,
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

pub fn unknown_upload() -> Error {
    Error::new(Code::UploadUnknown, "there is no such upload; start a new one")
}
