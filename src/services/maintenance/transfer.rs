//! Copies blobs and keys from one installation's backends to another's.

use std::fmt;

use bytesize::ByteSize;
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::Depth;
use super::inventory::{self, ReferencedBlob};
use crate::error::{Error, Result};
use crate::platform::blobs::{BlobStore, ingest};
use crate::platform::concurrency::Priority;
use crate::platform::config::AtprotoSettings;
use crate::platform::keys::{HOLD_KEY, Keys, Vault, client_key, read_known};
use crate::platform::store::Store;
use crate::types::{Hasher, counted};

pub const MAX_CONCURRENT_BLOBS: usize = 8;

/// Receives progress updates and problem reports from a long-running maintenance task.
pub trait Witness: Sync {
    fn advanced(&self, bytes: u64);

    fn found(&self, problem: &str);
}

#[derive(Default, Serialize, Deserialize)]
pub struct Copied {
    pub blobs: u64,
    pub bytes: u64,
    /// The number of blobs that were missing or damaged at the source.
    pub problems: u64,
    /// The number of `blobs` that the destination already had.
    #[serde(skip)]
    pub unchanged: u64,
}

impl fmt::Display for Copied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the store, its keys and {} ({})",
            counted(self.blobs, "blob"),
            ByteSize(self.bytes).display().si()
        )
    }
}

/// Copies every blob that the database `rows` refers to. A missing or damaged blob is reported and
/// does not stop the copy. A blob that `to` already has is skipped, if it passes a check at `depth`.
pub async fn copy_blobs(
    rows: &Store,
    from: &dyn BlobStore,
    to: &dyn BlobStore,
    depth: Depth,
    progress: &dyn Witness,
) -> Result<Copied> {
    let copy = async |blob: ReferencedBlob| {
        let is_unchanged = blob.find_problem(to, depth).await?.is_none();
        let problem = if is_unchanged { None } else { copy_blob(&blob, from, to).await? };
        Ok::<_, Error>((blob.size, is_unchanged, problem))
    };
    let mut copies = inventory::all(rows).map_ok(copy).try_buffer_unordered(MAX_CONCURRENT_BLOBS);
    let mut copied = Copied::default();
    while let Some((size, is_unchanged, problem)) = copies.try_next().await? {
        copied.unchanged += u64::from(is_unchanged);
        progress.advanced(size);
        match problem {
            None => (copied.blobs, copied.bytes) = (copied.blobs + 1, copied.bytes + size),
            Some(problem) => {
                progress.found(&problem);
                copied.problems += 1;
            }
        }
    }
    Ok(copied)
}

/// Copies one blob, and returns a description of its problem, if any. A damaged blob is still
/// copied, because part of a recording is better than none.
async fn copy_blob(
    blob: &ReferencedBlob,
    from: &dyn BlobStore,
    to: &dyn BlobStore,
) -> Result<Option<String>> {
    let content = match blob.open(from).await? {
        Ok(content) => content.map_err(Error::from).boxed(),
        Err(problem) => return Ok(Some(problem)),
    };
    let (mut copy, mut hasher) =
        (to.scratch(Priority::Bulk).await?, Hasher::new(blob.digest.algorithm()));
    if let Err(error) = ingest(&mut *copy, &mut hasher, content, blob.size).await? {
        return blob.describe_read_error(error).map(Some);
    }
    copy.publish(&blob.key).await?;
    Ok(blob.check_digest(&hasher.finish()))
}

/// Copies the installation's keys. Fails instead of overwriting a different key at the destination,
/// which could be the only copy of another installation's key.
pub async fn copy_keys(
    rows: &Store,
    from: (Option<&AtprotoSettings>, &Vault),
    to: (Option<&AtprotoSettings>, &Vault),
) -> Result<()> {
    let mut keys = Vec::new();
    for (name, fingerprint) in Keys::known(rows.reader()).await? {
        let key = read_known(from.1, &name, &fingerprint).await?;
        keys.push(((to.1.clone(), format!("keys/{name}")), key));
    }
    keys.extend(from.1.read(HOLD_KEY).await?.map(|key| ((to.1.clone(), HOLD_KEY.into()), key)));
    let [(vault, name), location] = [from, to].map(|(atproto, vault)| client_key(atproto, vault));
    keys.extend(vault.read(&name).await?.map(|key| (location, key)));

    for ((vault, name), key) in &keys {
        if vault.read(name).await?.is_some_and(|other| other != *key) {
            let location = vault.describe(name);
            return Err(Error::setup(format!(
                "{location} is another installation's key; use an empty folder or prefix"
            )));
        }
    }
    for ((vault, name), key) in &keys {
        vault.write(name, key).await?;
    }
    Ok(())
}
