//! Streams a file in pieces, with one copy of the data and one buffer per reader.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::{Outgoing, hints};
use crate::platform::concurrency::Slot;
use crate::platform::files::blocking;

/// Small enough to stay in the processor's cache between the read and the send.
const PIECE_SIZE: u64 = 128 * 1024;

pub fn read_range(file: Arc<File>, range: Range<u64>) -> Outgoing {
    let pieces = stream::try_unfold((file, range, Bytes::new()), async |(file, range, last)| {
        if range.is_empty() {
            return Ok(None);
        }
        let (offset, length) = (range.start, PIECE_SIZE.min(range.end - range.start));
        // Reuse the previous piece's buffer, if the consumer has dropped that piece.
        let mut buffer = last.try_into_mut().unwrap_or_default();
        buffer.resize(length as usize, 0);
        if !hints::read_if_cached(&file, &mut buffer, offset) {
            let file = file.clone();
            buffer =
                blocking(move || file.read_exact_at(&mut buffer, offset).map(|()| buffer)).await?;
        }
        let piece = buffer.freeze();
        Ok(Some((piece.clone(), (file, offset + length..range.end, piece))))
    });
    pieces.boxed()
}

/// Reads each piece only after the previous one has been dropped. The HTTP library would otherwise
/// buffer half a megabyte for every slow client.
pub fn one_at_a_time(pieces: Outgoing) -> Outgoing {
    let start = (pieces, Arc::new(Semaphore::new(1)));
    let guarded = stream::try_unfold(start, async |(mut pieces, semaphore)| {
        let permit = semaphore.clone().acquire_owned().await.map_err(std::io::Error::other)?;
        let piece = pieces.try_next().await?;
        Ok(piece.map(|piece| {
            (Slot::holding([Some(permit), None]).attach_to(piece), (pieces, semaphore))
        }))
    });
    guarded.boxed()
}
