//! Splits the input into chunks, by size or by time, whichever limit is reached first.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::queue::Ending;
use crate::error::{During, Result};
use crate::platform::clock::Clock;
use crate::types::Timestamp;

const BLOCK_SIZE: usize = 64 * 1024;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long to keep reading a pipe after a stop. Ctrl-C also reaches the program that feeds the
/// pipe, which then writes its last bytes.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Input {
    pub reader: Box<dyn Read + Send>,
    /// Stopping a live source, such as a pipe, completes the recording. Stopping partway through a
    /// file leaves the recording incomplete.
    pub is_live: bool,
}

#[derive(Clone, Copy)]
pub struct ChunkLimits {
    pub size: usize,
    pub time: Duration,
}

pub struct Plaintext {
    pub bytes: Vec<u8>,
    pub started_at: Timestamp,
    pub ended_at: Timestamp,
}

impl ChunkLimits {
    pub(super) fn split(
        self,
        input: Input,
        clock: &Clock,
        stop: &CancellationToken,
        mut emit: impl FnMut(Plaintext) -> Result<()>,
    ) -> Result<Ending> {
        let (blocks, is_live) = (read_in_background(input.reader), input.is_live);
        let (mut pending, mut began, mut chunks) =
            (Vec::new(), (clock.now(), clock.monotonic()), 0);
        let mut give_up_at = None;
        loop {
            let mut end = match blocks.recv_timeout(POLL_INTERVAL) {
                Ok(Ok(block)) => {
                    if pending.is_empty() {
                        began = (clock.now(), clock.monotonic());
                    }
                    pending.extend(block);
                    None
                }
                Ok(Err(error)) => Some(Err(error)),
                Err(RecvTimeoutError::Disconnected) => Some(Ok(true)),
                Err(RecvTimeoutError::Timeout) => None,
            };
            if end.is_none() && stop.is_cancelled() {
                let deadline = *give_up_at.get_or_insert(clock.monotonic() + DRAIN_TIMEOUT);
                end = (!is_live || clock.monotonic() >= deadline).then_some(Ok(is_live));
            }

            let is_due = end.is_some() || clock.monotonic() >= began.1 + self.time;
            while pending.len() >= self.size || is_due && !pending.is_empty() {
                let rest = pending.split_off(self.size.min(pending.len()));
                let (bytes, ended_at) =
                    (std::mem::replace(&mut pending, rest), clock.now().max(began.0));
                emit(Plaintext { bytes, started_at: began.0, ended_at })?;
                (began, chunks) = ((ended_at, clock.monotonic()), chunks + 1);
            }
            if let Some(end) = end {
                let is_complete = end.during("read the input")?;
                return Ok(if is_complete {
                    Ending::Complete { chunks }
                } else {
                    Ending::Interrupted
                });
            }
        }
    }
}

/// Reads on a separate thread. A pipe can block indefinitely, and chunks must still end on time.
fn read_in_background(mut reader: Box<dyn Read + Send>) -> Receiver<io::Result<Vec<u8>>> {
    let (sender, blocks) = sync_channel(64);
    std::thread::spawn(move || {
        loop {
            let mut block = vec![0; BLOCK_SIZE];
            let read = match reader.read(&mut block) {
                Ok(0) => return,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                read => read.map(|length| block.truncate(length)),
            };
            if sender.send(read.map(|()| block)).is_err() {
                return;
            }
        }
    });
    blocks
}
