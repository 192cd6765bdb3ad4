//! One request at a time writes to an upload. A client whose connection died without closing comes
//! back while its last request is still waiting, so after a moment the newer request wins.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::error::{Code, Error, Result};
use crate::platform::blobs::{BlobStore, Incoming, Staged};
use crate::platform::files::if_present;
use crate::types::UploadId;

const TRIES: u32 = 50;
const PAUSE: Duration = Duration::from_millis(20);

pub struct Staging {
    storage: Arc<dyn BlobStore>,
    /// The uploads that a newer request is waiting for.
    wanted: broadcast::Sender<UploadId>,
}

impl Staging {
    pub fn new(storage: Arc<dyn BlobStore>) -> Self {
        Self { storage, wanted: broadcast::Sender::new(64) }
    }

    pub async fn take(&self, id: &UploadId) -> Result<Box<dyn Staged>> {
        if let Some(staged) = self.wait_for(id).await? {
            return Ok(staged);
        }
        // Nobody is listening if the holder is another process.
        self.wanted.send(id.clone()).ok();
        self.wait_for(id).await?.ok_or_else(Error::upload_is_busy)
    }

    /// How many bytes have arrived. Asking never interrupts anyone.
    pub async fn length(&self, id: &UploadId) -> Result<u64> {
        match self.wait_for(id).await? {
            Some(staged) => Ok(staged.length()),
            None => if_present(self.storage.staged_length(id).await)?.ok_or_else(unknown_upload),
        }
    }

    /// The same body, ending in an error if another request takes the upload.
    pub fn until_taken(&self, id: &UploadId, body: Incoming) -> Incoming {
        let start = (body, self.wanted.subscribe(), id.clone());
        let parts = stream::try_unfold(start, |(mut body, mut wanted, id)| async move {
            let part = tokio::select! {
                part = body.try_next() => part?,
                () = is_wanted(&mut wanted, &id) => return Err(Error::upload_is_busy()),
            };
            Ok(part.map(|part| (part, (body, wanted, id))))
        });
        parts.boxed()
    }

    async fn wait_for(&self, id: &UploadId) -> Result<Option<Box<dyn Staged>>> {
        for _ in 0..TRIES {
            match if_present(self.storage.open_staged(id).await) {
                Err(held) if held.kind() == ErrorKind::WouldBlock => {
                    tokio::time::sleep(PAUSE).await
                }
                opened => return opened?.map(Some).ok_or_else(unknown_upload),
            }
        }
        Ok(None)
    }
}

async fn is_wanted(wanted: &mut broadcast::Receiver<UploadId>, id: &UploadId) {
    loop {
        match wanted.recv().await {
            Ok(other) if other == *id => return,
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

pub fn unknown_upload() -> Error {
    Error::new(Code::UploadUnknown, "there is no such upload; start a new one")
}
