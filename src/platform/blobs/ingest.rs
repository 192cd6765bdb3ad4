//! Moves a request's body into staging in one pass and constant memory.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use bytesize::ByteSize;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};

use super::{Outgoing, Staged};
use crate::error::{Code, Error, Result};
use crate::types::Hasher;

pub type Incoming = BoxStream<'static, Result<Bytes>>;

/// Large enough that the cost of handing a batch to another thread is negligible.
const BATCH_SIZE: usize = 1024 * 1024;
/// Parts smaller than this are copied into one buffer, so that a slow sender's tiny parts do not
/// each keep a large buffer alive.
const SMALL_PART: usize = 32 * 1024;

/// A partial batch is written after this long without data, so that a stalled upload reports its
/// true length.
const BATCH_IDLE_TIMEOUT: Duration = Duration::from_millis(200);

/// Appends `body`, receiving each batch while the previous one is hashed and written.
///
/// The outer error is a storage failure, and leaves the staged bytes in an unknown state. The inner
/// error is the sender's: the bytes before it are staged, and `hasher` has seen exactly those
/// bytes.
pub async fn ingest(
    staged: &mut dyn Staged,
    hasher: &mut Hasher,
    mut body: Incoming,
    max_length: u64,
) -> Result<Result<()>> {
    let mut batch = receive(&mut body).await;
    loop {
        if staged.length() + batch.size as u64 > max_length {
            return Ok(Err(Error::new(
                Code::BodyTooLarge,
                format!("the content is larger than {}", ByteSize(max_length)),
            )));
        }
        let store = store(staged, hasher, batch.parts);
        if let Some(end) = batch.end {
            return store.await.map(|()| end);
        }
        let store_and_receive = tokio::try_join!(store, async { Ok(receive(&mut body).await) });
        ((), batch) = store_and_receive?;
    }
}

/// Hashes the staged bytes that `hasher` has not seen, such as bytes received by another process.
pub async fn hash_remaining(staged: &dyn Staged, hasher: Hasher) -> Result<Hasher> {
    hash_all(staged.read(hasher.length()), hasher).await
}

pub async fn hash_all(mut pieces: Outgoing, mut hasher: Hasher) -> Result<Hasher> {
    while let Some(piece) = pieces.try_next().await? {
        hasher = hash(hasher, vec![piece]).await?;
    }
    Ok(hasher)
}

#[derive(Default)]
struct Batch {
    parts: Vec<Bytes>,
    size: usize,
    /// How the body ended, if it has.
    end: Option<Result<()>>,
}

async fn receive(body: &mut Incoming) -> Batch {
    let mut batch = Batch::default();
    let mut small = BytesMut::new();
    while batch.size < BATCH_SIZE && batch.end.is_none() {
        let next = match batch.size {
            0 => body.next().await,
            _ => match tokio::time::timeout(BATCH_IDLE_TIMEOUT, body.next()).await {
                Ok(next) => next,
                Err(_) => break,
            },
        };
        match next {
            Some(Ok(part)) => {
                batch.size += part.len();
                if part.len() < SMALL_PART {
                    small.extend_from_slice(&part);
                } else {
                    batch.parts.extend([small.split().freeze(), part]);
                }
            }
            Some(Err(error)) => batch.end = Some(Err(error)),
            None => batch.end = Some(Ok(())),
        }
    }
    batch.parts.push(small.freeze());
    batch.parts.retain(|part| !part.is_empty());
    batch
}

async fn store(staged: &mut dyn Staged, hasher: &mut Hasher, parts: Vec<Bytes>) -> Result<()> {
    if !parts.is_empty() {
        let (hashed, written) =
            tokio::join!(hash(hasher.clone(), parts.clone()), staged.append(parts));
        written?;
        *hasher = hashed?;
    }
    Ok(())
}

async fn hash(mut hasher: Hasher, parts: Vec<Bytes>) -> Result<Hasher> {
    // Hash small inputs inline, which is faster than waking another thread.
    let is_small = parts.iter().map(Bytes::len).sum::<usize>() <= SMALL_PART;
    let hash = move || {
        parts.iter().for_each(|part| hasher.update(part));
        hasher
    };
    Ok(if is_small { hash() } else { tokio::task::spawn_blocking(hash).await? })
}
