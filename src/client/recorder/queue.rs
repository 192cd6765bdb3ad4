//! A recording's folder on disk, which holds its state and the chunks still to be uploaded.
//!
//! A chunk's encryption is bound to the incident and stream IDs, which the server assigns. Until
//! the IDs are known, chunks are encrypted with placeholder IDs. These are *early* chunks, and the
//! media key stays on disk so that they can be encrypted again with the real IDs. The key file is
//! then deleted, so anyone who takes the machine afterwards finds only ciphertext.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::RecordingPlan;
use super::chunker::Plaintext;
use crate::client::crypto::Binding;
use crate::client::{MediaKey, home};
use crate::error::{During, Error, Result};
use crate::platform::files;
use crate::types::{ChunkIndex, IncidentId, StreamId, Timestamp, random};

pub const EXTENSION: &str = "recording";
const READY: &str = "chunk";
const EARLY: &str = "early";

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    pub plan: RecordingPlan,
    pub incident_id: Option<IncidentId>,
    pub stream_id: Option<StreamId>,
    pub ending: Option<Ending>,
    #[serde(skip)]
    pushed: i64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Complete { chunks: u32 },
    Interrupted,
}

pub struct QueuedChunk {
    pub started_at: Timestamp,
    pub ended_at: Timestamp,
    pub envelope: Bytes,
}

pub struct Queue {
    pub dir: PathBuf,
    state: Mutex<State>,
    /// Notified when a chunk is pushed or the input ends.
    pub changed: Notify,
    _lock: File,
}

impl State {
    fn binding(&self, index: ChunkIndex) -> Binding<'_> {
        match (&self.incident_id, &self.stream_id) {
            (Some(incident_id), Some(stream_id)) => {
                Binding { incident_id, stream_id, ..self.early_binding(index) }
            }
            _ => self.early_binding(index),
        }
    }

    fn early_binding(&self, index: ChunkIndex) -> Binding<'static> {
        Binding { incident_id: EARLY, stream_id: EARLY, media_type: self.plan.media_type, index }
    }
}

impl Queue {
    pub fn create(parent: &Path, plan: RecordingPlan, key: &MediaKey) -> Result<Self> {
        // Use a temporary name until the folder is complete and locked, so that `resume` ignores
        // it.
        let staging = parent.join(random::text::<10>());
        let state = State { plan, incident_id: None, stream_id: None, ending: None, pushed: 0 };
        key.write(&staging.join("key.json"))?;
        home::save(&staging.join("state.json"), &state)?;
        let dir = staging.with_extension(EXTENSION);
        let lock = File::open(&staging)
            .and_then(|lock| lock.lock().map(|()| lock))
            .and_then(|lock| {
                fs::rename(&staging, &dir).and_then(|()| files::sync_parent(&dir)).map(|()| lock)
            })
            .during(format!("create {}", dir.display()))?;
        Ok(Self { dir, state: Mutex::new(state), changed: Notify::new(), _lock: lock })
    }

    /// Opens an existing queue. Returns `None` if a running recorder has it locked.
    pub fn reopen(dir: &Path) -> Result<Option<Self>> {
        let lock = File::open(dir).during(format!("open {}", dir.display()))?;
        if lock.try_lock().is_err() {
            return Ok(None);
        }
        let state = Mutex::new(home::load(&dir.join("state.json"))?);
        Ok(Some(Self { dir: dir.to_owned(), state, changed: Notify::new(), _lock: lock }))
    }

    pub fn state(&self) -> State {
        self.locked().clone()
    }

    /// Saves a change to disk before applying it in memory, so that no chunk is encrypted for IDs
    /// that a restart would lose.
    pub fn update(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = self.locked();
        let mut changed = state.clone();
        change(&mut changed);
        home::save(&self.dir.join("state.json"), &changed)?;
        *state = changed;
        Ok(())
    }

    pub fn end(&self, ending: Ending) -> Result<()> {
        let saved = self.update(|state| state.ending = Some(ending));
        // The uploader must see the ending even if saving it failed.
        self.locked().ending = Some(ending);
        self.changed.notify_one();
        saved
    }

    /// Encrypts and queues a chunk, and returns its encrypted size.
    pub fn push(&self, key: &MediaKey, chunk: &Plaintext) -> Result<usize> {
        // Hold the lock throughout, so that no early chunk is written after the IDs are known.
        let mut state = self.locked();
        let index = ChunkIndex::try_from(state.pushed + 1).during("number another chunk")?;
        let envelope = state.binding(index).seal(key, chunk.bytes.clone())?.into();
        let queued =
            QueuedChunk { started_at: chunk.started_at, ended_at: chunk.ended_at, envelope };
        self.write(index, if state.stream_id.is_some() { READY } else { EARLY }, &queued)?;
        state.pushed += 1;
        self.changed.notify_one();
        Ok(queued.envelope.len())
    }

    /// Returns the media key, which stays in the queue until it has been wrapped or saved
    /// elsewhere.
    pub fn key(&self) -> Result<Option<MediaKey>> {
        home::load_if_present(&self.dir.join("key.json"))
    }

    /// Encrypts the early chunks again with the real IDs, then deletes the media key's file.
    pub fn reseal_and_delete_key(&self, key: MediaKey) -> Result<()> {
        let (state, keys) = (self.state(), [key]);
        for index in self.indexes(EARLY)? {
            let Some(early) = self.read(index, EARLY)? else { continue };
            let plaintext = state
                .early_binding(index)
                .open(&keys, &early.envelope)
                .during(format!("read chunk {index}"))?;
            let envelope = state.binding(index).seal(&keys[0], plaintext)?.into();
            self.write(index, READY, &QueuedChunk { envelope, ..early })?;
            remove(&self.path(index, EARLY))?;
        }
        let path = self.dir.join("key.json");
        remove(&path)?;
        files::sync_parent(&path).during("forget the key")
    }

    /// Moves the remaining chunks to a new queue, with a new media key, and discards this queue.
    pub fn start_over(&self, keys: &[MediaKey]) -> Result<Self> {
        let (state, key) = (self.state(), MediaKey::generate());
        // Drop the mode, so that contacts are not alerted a second time for the new incident.
        let plan = RecordingPlan { mode: None, id_seed: None, ..state.plan.clone() };
        let fresh = Self::create(files::parent(&self.dir), plan, &key)?;
        let copy = || {
            let left = BTreeSet::from_iter([self.indexes(READY)?, self.indexes(EARLY)?].concat());
            for &index in &left {
                let (queued, binding) = match self.read(index, READY)? {
                    Some(ready) => (Some(ready), state.binding(index)),
                    None => (self.read(index, EARLY)?, state.early_binding(index)),
                };
                let Some(QueuedChunk { started_at, ended_at, envelope }) = queued else { continue };
                let bytes = binding.open(keys, &envelope).during(format!("read chunk {index}"))?;
                fresh.push(&key, &Plaintext { bytes, started_at, ended_at })?;
            }
            fresh.end(match state.ending {
                Some(Ending::Complete { .. }) => Ending::Complete { chunks: left.len() as u32 },
                _ => Ending::Interrupted,
            })
        };
        copy().inspect_err(|_| drop(fresh.discard()))?;
        self.discard()?;
        Ok(fresh)
    }

    /// The lowest index that is still to be sent, if any is.
    pub fn first(&self) -> Result<Option<ChunkIndex>> {
        Ok(self.indexes(READY)?.first().copied())
    }

    pub fn peek(&self, index: ChunkIndex) -> Result<Option<QueuedChunk>> {
        self.read(index, READY)
    }

    pub fn acknowledge(&self, index: ChunkIndex) -> Result<()> {
        remove(&self.path(index, READY))
    }

    pub fn size(&self) -> Result<u64> {
        let paths = [home::entries(&self.dir, READY)?, home::entries(&self.dir, EARLY)?].concat();
        Ok(paths
            .iter()
            .filter_map(|path| fs::metadata(path).ok())
            .map(|file| file.len().saturating_sub(16))
            .sum())
    }

    /// Deletes the queue. The folder is renamed first, so a half-deleted queue is never resumed.
    pub fn discard(&self) -> Result<()> {
        let renamed = self.dir.with_extension("");
        fs::rename(&self.dir, &renamed)
            .and_then(|()| fs::remove_dir_all(renamed))
            .during(format!("remove {}", self.dir.display()))
    }

    fn indexes(&self, extension: &str) -> Result<Vec<ChunkIndex>> {
        let paths = home::entries(&self.dir, extension)?;
        Ok(paths.iter().filter_map(|path| path.file_stem()?.to_str()?.parse().ok()).collect())
    }

    fn path(&self, index: ChunkIndex, extension: &str) -> PathBuf {
        self.dir.join(format!("{:06}.{extension}", index.get()))
    }

    /// A chunk file holds the start and end times (big-endian milliseconds), then the envelope.
    fn write(&self, index: ChunkIndex, extension: &str, chunk: &QueuedChunk) -> Result<()> {
        let [started, ended] =
            [chunk.started_at, chunk.ended_at].map(|time| time.millis().to_be_bytes());
        let path = self.path(index, extension);
        files::replace(&path, &[&started[..], &ended, &chunk.envelope].concat())
            .during(format!("write {}", path.display()))
    }

    fn read(&self, index: ChunkIndex, extension: &str) -> Result<Option<QueuedChunk>> {
        let path = self.path(index, extension);
        let Some(bytes) =
            files::if_present(fs::read(&path)).during(format!("read {}", path.display()))?
        else {
            return Ok(None);
        };
        let [started, ended, ..] = *bytes.as_chunks().0 else {
            return Err(Error::setup(format!("{} is damaged", path.display())));
        };
        let [started_at, ended_at] =
            [started, ended].map(|time| Timestamp::from_millis(i64::from_be_bytes(time)));
        Ok(Some(QueuedChunk { started_at, ended_at, envelope: Bytes::from(bytes).slice(16..) }))
    }

    fn locked(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn remove(path: &Path) -> Result<()> {
    fs::remove_file(path).during(format!("remove {}", path.display()))
}
