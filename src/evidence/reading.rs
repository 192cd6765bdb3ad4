//! Reading ciphertext back. Each chunk is hashed on its way out, so damage is never passed on.

use std::io;

use futures_util::{StreamExt, TryStreamExt};

use super::streams::asked_for;
use super::{Chunk, Download, Evidence};
use crate::audit::{Action, Entry};
use crate::blobs::Outgoing;
use crate::error::{Code, Error, Result};
use crate::policy::{Permit, can};
use crate::types::{Algorithm, ChunkIndex, Hasher};

impl Evidence {
    pub async fn read_chunk(
        &self,
        permit: &Permit<can::ReadUnfinished>,
        index: ChunkIndex,
    ) -> Result<Download> {
        let chunk =
            Chunk::find(self.base.store.reader(), &permit.incident_id, asked_for(permit)?, index);
        let chunk = chunk.await?.ok_or_else(|| Error::not_found("chunk"))?;
        let content = self.checked_bytes(&chunk).await?;
        let entry = Entry::allowed(permit, Action::ChunkRead).detail(&*chunk.facts.stream_id);
        self.base.audit.count_now(entry).await?;
        Ok(Download {
            name: index.file_name(chunk.facts.media_type),
            length: chunk.size(),
            content,
        })
    }

    /// Its last piece is held back until the whole has the recorded hash.
    pub(super) async fn checked_bytes(&self, chunk: &Chunk) -> Result<Outgoing> {
        let (size, facts) = (chunk.size(), chunk.facts.clone());
        let name = format!("chunk {} of {}", facts.chunk_index, facts.stream_id);
        let pieces = self.storage.read(&chunk.key(), 0..size).await.map_err(|cause| {
            tracing::error!(%cause, "{name} cannot be read");
            Error::new(Code::EvidenceDamaged, format!("{name} is missing or damaged on the server"))
        })?;
        let mut hasher = Hasher::new(Algorithm::Sha256);
        let checked = pieces.and_then(move |piece| {
            hasher.update(&piece);
            let is_damaged =
                hasher.length() == size && hasher.clone().finish().hex() != &*facts.sha256_hex;
            std::future::ready(match is_damaged {
                true => {
                    tracing::error!("{name} is damaged, so its download was ended");
                    Err(io::Error::other("a damaged chunk"))
                }
                false => Ok(piece),
            })
        });
        Ok(checked.boxed())
    }
}
