//! The checkpoint: a signed copy of the audit chain's newest link, kept outside the database. It reveals
//! when the newest entries have been deleted.
//!
//! Each node stores the checkpoint that it last sealed. If the keys are in a bucket, the nodes also share
//! the latest checkpoint there, so that no node continues a chain that was truncated.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::chain::Head;
use crate::error::{During, Error, Result};
use crate::platform::files::{self, AtomicFile, blocking};
use crate::platform::jose::TokenKind;
use crate::platform::keys::Keys;
use crate::types::Timestamp;

pub const NAME: &str = "audit/checkpoint.jws";

#[derive(Serialize, Deserialize)]
struct Claims {
    iat: i64,
    sequence: i64,
    link: String,
}

#[derive(Clone)]
pub struct CheckpointFile {
    path: PathBuf,
    keys: Arc<Keys>,
}

impl CheckpointFile {
    pub fn new(data_dir: &Path, keys: Arc<Keys>) -> Self {
        Self { path: data_dir.join(NAME), keys }
    }

    async fn own_text(&self) -> Result<Option<String>> {
        files::if_present(tokio::fs::read_to_string(&self.path).await)
            .during(format!("read {NAME}"))
    }

    pub async fn own(&self) -> Result<Option<Head>> {
        self.own_text().await?.map(|text| self.check(&text)).transpose()
    }

    async fn shared_text(&self) -> Result<Option<String>> {
        let vault = &self.keys.vault;
        let shared = if vault.is_shared() { vault.read(NAME).await? } else { None };
        Ok(shared.map(|bytes| String::from_utf8_lossy(&bytes).into()))
    }

    /// Returns this node's checkpoint and the bucket's, each with its signed text, oldest first.
    pub async fn all(&self) -> Result<Vec<(Head, String)>> {
        let texts = self.own_text().await?.into_iter().chain(self.shared_text().await?);
        let mut all =
            texts.map(|text| Ok((self.check(&text)?, text))).collect::<Result<Vec<_>>>()?;
        all.sort_by_key(|(head, _)| head.sequence);
        Ok(all)
    }

    /// Copies the newer of this node's checkpoint and the bucket's over the older.
    pub async fn share(&self, now: Timestamp) -> Result<()> {
        if !self.keys.vault.is_shared() {
            return Ok(());
        }
        let shared = self.shared_text().await?.map(|text| self.check(&text)).transpose()?;
        let own = self.own_text().await?;
        let own_sequence =
            own.as_deref().map(|text| self.check(text)).transpose()?.map(|head| head.sequence);
        match (own, shared) {
            (_, Some(shared)) if Some(shared.sequence) > own_sequence => {
                self.advance(shared, now).await
            }
            (Some(own), shared) if shared.as_ref().map(|it| it.sequence) < own_sequence => {
                self.keys.vault.write(NAME, own.as_bytes()).await
            }
            _ => Ok(()),
        }
    }

    fn check(&self, signed: &str) -> Result<Head> {
        self.parse(signed)
            .ok_or_else(|| Error::setup(format!("{NAME} was not signed by this server")))
    }

    pub fn parse(&self, signed: &str) -> Option<Head> {
        let claims: Claims = self.keys.signing.verify(TokenKind::AuditCheckpoint, signed.trim())?;
        Some(Head {
            sequence: claims.sequence,
            link: HEXLOWER.decode(claims.link.as_bytes()).ok()?,
        })
    }

    /// Writes a checkpoint, unless another process has already written a newer one.
    pub async fn advance(&self, head: Head, now: Timestamp) -> Result<()> {
        let claims = Claims {
            iat: now.seconds(),
            sequence: head.sequence,
            link: HEXLOWER.encode(&head.link),
        };
        let signed = self.keys.signing.sign(TokenKind::AuditCheckpoint, &claims)? + "\n";
        let this = self.clone();
        let replace = move || -> io::Result<()> {
            let folder = files::parent(&this.path);
            files::create_dir(folder)?;
            files::chown_to_folder_owner(folder)?;
            let lock = fs::File::open(folder)?;
            lock.lock()?;
            let current = files::if_present(fs::read_to_string(&this.path))?;
            match current.and_then(|text| this.parse(&text)) {
                Some(current) if current.sequence >= head.sequence => Ok(()),
                _ => {
                    let mut draft = AtomicFile::of(&this.path)?;
                    draft.write_all(signed.as_bytes())?;
                    files::chown_to_folder_owner(draft.path())?;
                    draft.keep()
                }
            }
        };
        blocking(replace).await.during(format!("write {NAME}"))
    }
}
