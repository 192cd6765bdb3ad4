//! Turns a change of the tables into a signed commit and its event.

use std::collections::{BTreeMap, BTreeSet};

use super::HoldRepo;
use super::head::{Head, Signed, State, drop_block, keep_block, read_block};
use super::records::{self, CAPTAIN, Shown};
use crate::error::{Error, Result};
use crate::platform::keys::HOLD_KEY;
use crate::platform::store::Tx;
use crate::protocol::atproto::keys::CommitKey;
use crate::protocol::atproto::repo::frames::{Change, Event};
use crate::protocol::atproto::repo::{Block, Cid, Commit, Difference, Tree};
use crate::types::AccountId;

impl HoldRepo {
    /// Brings the captain's record up to date, and those about some accounts' IDs, DIDs or patterns.
    pub async fn publish(&self, tx: &mut Tx, subjects: &[&str]) -> Result<()> {
        let Some(mut head) = Head::load(tx.db()).await?.filter(|head| head.state != State::Off)
        else {
            return Ok(());
        };
        let (changes, records) = refile(tx, &head, subjects).await?;
        if changes.is_empty() {
            return Ok(());
        }
        let key = self.take_key(tx, &mut head).await?;
        let mut tree = head.tree();
        for Change { path, after, .. } in &changes {
            load_around(tx, &mut tree, path).await?;
            tree.set(path, *after)?;
        }
        let mut proof = BTreeSet::new();
        for change in &changes {
            load_around(tx, &mut tree, &change.path).await?;
            proof.extend(tree.around(&change.path));
        }

        let Difference { created, dropped } = tree.difference();
        for cid in dropped.into_iter().chain(changes.iter().filter_map(|change| change.before)) {
            drop_block(tx, cid, self.context.now()).await?;
        }
        let mut blocks = records;
        for cid in &created | &proof {
            blocks.push(tree.block(&cid)?);
        }
        for block in &blocks {
            keep_block(tx, block).await?;
        }
        let (previous, signed) =
            (head.latest.commit.clone(), self.sign(&mut head, tree.root(), &key)?);
        let event = Event::Commit {
            previous: &previous,
            signed: &signed,
            changes: &changes,
            blocks: &blocks,
        };
        self.announce(tx, &mut head, event).await?;
        head.save(tx).await
    }

    /// A file is read for each commit, so whichever process first finds a new one tells the world. A
    /// bucket is asked only at the start, or if another process has done that: it may be down.
    pub(super) async fn take_key(&self, tx: &mut Tx, head: &mut Head) -> Result<CommitKey> {
        let last =
            self.last_key.lock().await.clone().filter(|_| self.context.keys.vault.is_shared());
        let key = match last.filter(|key| key.public().multikey() == head.public_key) {
            Some(key) => key,
            None => self.read_key().await?,
        };
        if head.public_key != key.public().multikey() {
            head.public_key = key.public().multikey();
            self.announce(tx, head, Event::Identity).await?;
            self.sign_anew(tx, head, &key).await?;
        }
        Ok(key)
    }

    pub(super) async fn read_key(&self) -> Result<CommitKey> {
        let (key, is_new) =
            self.context.keys.vault.load_or_make(HOLD_KEY, CommitKey::from_bytes).await?;
        *self.last_key.lock().await = Some(key.clone());
        if is_new {
            tracing::info!(public_key = key.public().multikey(), "made the hold's signing key");
        }
        Ok(key)
    }

    /// The same records, under the head's present DID and key.
    pub(super) async fn sign_anew(
        &self,
        tx: &mut Tx,
        head: &mut Head,
        key: &CommitKey,
    ) -> Result<()> {
        let signed = self.sign(head, head.latest.commit.data, key)?;
        self.announce(tx, head, Event::Sync(&signed)).await
    }

    fn sign(&self, head: &mut Head, root: Cid, key: &CommitKey) -> Result<Block> {
        let block = Commit::sign(
            head.did.clone(),
            root,
            head.latest.commit.rev.next(self.context.now()),
            key,
        )?;
        head.latest = Signed { commit: block.decode()?, block: block.clone() };
        Ok(block)
    }

    pub(super) async fn announce(
        &self,
        tx: &mut Tx,
        head: &mut Head,
        event: Event<'_>,
    ) -> Result<()> {
        head.sequence += 1;
        sqlx::query("INSERT INTO roster_events (sequence, at, frame) VALUES ($1, $2, $3)")
            .bind(head.sequence)
            .bind(self.context.now())
            .bind(event.frame(head.sequence, &head.did, self.context.now())?)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}

/// Rewrites the index of records. Gives what changed, and the blocks of the new ones.
async fn refile(tx: &mut Tx, head: &Head, subjects: &[&str]) -> Result<(Vec<Change>, Vec<Block>)> {
    let (mut before, mut after) = (BTreeMap::<String, Cid>::new(), BTreeMap::new());
    for subject in public_names(tx, subjects).await? {
        let unfile =
            sqlx::query_as("DELETE FROM roster_records WHERE subject = $1 RETURNING path, cid");
        let filed: Vec<(String, String)> = unfile.bind(&subject).fetch_all(tx.db()).await?;
        for (path, cid) in filed {
            before.insert(path, cid.parse().map_err(Error::internal)?);
        }
        after.extend(
            records::about(tx, head, &subject).await?.into_iter().map(|it| (it.path.clone(), it)),
        );
    }
    let (mut changes, mut blocks) = (Vec::new(), Vec::new());
    for Shown { path, subject, record_id, block } in after.into_values() {
        sqlx::query(
            "INSERT INTO roster_records (path, cid, subject, record_id) VALUES ($1, $2, $3, $4)",
        )
        .bind(&path)
        .bind(block.cid.to_string())
        .bind(subject)
        .bind(record_id)
        .execute(tx.db())
        .await?;
        let before = before.remove(&path);
        if before != Some(block.cid) {
            changes.push(Change { path, before, after: Some(block.cid) });
            blocks.push(block);
        }
    }
    changes.extend(before.into_iter().map(|(path, cid)| Change {
        path,
        before: Some(cid),
        after: None,
    }));
    Ok((changes, blocks))
}

/// An account is known to the world by its DID, or not at all.
async fn public_names(tx: &mut Tx, subjects: &[&str]) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::from([CAPTAIN.to_owned()]);
    for &subject in subjects {
        names.extend(match subject.parse::<AccountId>() {
            Ok(id) => {
                let did = sqlx::query_scalar(
                    "SELECT did FROM accounts WHERE id = $1 AND did IS NOT NULL",
                );
                did.bind(id).fetch_optional(tx.db()).await?
            }
            Err(_) => Some(subject.to_owned()),
        });
    }
    Ok(names)
}

async fn load_around(tx: &mut Tx, tree: &mut Tree, path: &str) -> Result<()> {
    while let Some(cid) = tree.missing_around(path) {
        tree.supply(&read_block(tx.db(), cid).await?)?;
    }
    Ok(())
}
