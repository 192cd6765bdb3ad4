//! Publishes database changes to the hold's ATProto repository, as a signed commit and an event.

use std::collections::{BTreeMap, BTreeSet};

use super::HoldRepo;
use super::head::{Head, Signed, State, mark_block_dropped, read_block, save_block};
use super::records::{self, CAPTAIN, ExpectedRecord};
use crate::error::{Error, Result};
use crate::platform::keys::HOLD_KEY;
use crate::platform::store::Tx;
use crate::protocol::atproto::keys::CommitKey;
use crate::protocol::atproto::repo::frames::{Change, Event};
use crate::protocol::atproto::repo::{Block, Cid, Commit, Difference, Tree};
use crate::types::AccountId;

impl HoldRepo {
    /// Updates the captain's record and the records of `subjects` to match the database, in one
    /// signed commit. Each subject is an account ID, a DID or a handle pattern.
    pub async fn publish(&self, tx: &mut Tx, subjects: &[&str]) -> Result<()> {
        let Some(mut head) = Head::load(tx.db()).await?.filter(|head| head.state != State::Off)
        else {
            return Ok(());
        };
        let (changes, records) = reindex(tx, &head, subjects).await?;
        if changes.is_empty() {
            return Ok(());
        }
        let key = self.current_key(tx, &mut head).await?;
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
            mark_block_dropped(tx, cid, self.context.now()).await?;
        }
        let mut blocks = records;
        for cid in &created | &proof {
            blocks.push(tree.block(&cid)?);
        }
        for block in &blocks {
            save_block(tx, block).await?;
        }
        let (previous, signed) =
            (head.latest.commit.clone(), self.sign(&mut head, tree.root(), &key)?);
        let event = Event::Commit {
            previous: &previous,
            signed: &signed,
            changes: &changes,
            blocks: &blocks,
        };
        self.append_event(tx, &mut head, event).await?;
        head.save(tx).await
    }

    /// Returns the signing key. If the key has changed, emits an identity event and signs the head
    /// again.
    ///
    /// A key file is read for every commit, so the first process to see a new key announces it. A
    /// bucket may be unavailable, so a key stored there is read only at startup, and when it has been
    /// replaced.
    pub(super) async fn current_key(&self, tx: &mut Tx, head: &mut Head) -> Result<CommitKey> {
        let key = self.cached_or_read_key(|key| key.public().multikey() == head.public_key).await?;
        if head.public_key != key.public().multikey() {
            head.public_key = key.public().multikey();
            self.append_event(tx, head, Event::Identity).await?;
            self.sign_again(tx, head, &key).await?;
        }
        Ok(key)
    }

    /// Caches a signing key that is in the bucket, so that a transaction does not have to wait for it.
    pub async fn prefetch_key(&self) -> Result<()> {
        let vault = &self.context.keys.vault;
        if vault.is_shared() {
            let bytes = vault.read(HOLD_KEY).await?;
            *self.cached_key.lock().await =
                bytes.and_then(|it| CommitKey::from_bytes(it.as_array()?));
        }
        Ok(())
    }

    pub(super) async fn cached_or_read_key(
        &self,
        is_current: impl Fn(&CommitKey) -> bool,
    ) -> Result<CommitKey> {
        let cached = self.cached_key.lock().await.clone();
        match cached.filter(|key| self.context.keys.vault.is_shared() && is_current(key)) {
            Some(key) => Ok(key),
            None => self.read_key().await,
        }
    }

    pub(super) async fn read_key(&self) -> Result<CommitKey> {
        let (key, is_new) =
            self.context.keys.vault.load_or_make(HOLD_KEY, CommitKey::from_bytes).await?;
        *self.cached_key.lock().await = Some(key.clone());
        if is_new {
            tracing::info!(public_key = key.public().multikey(), "made the hold's signing key");
        }
        Ok(key)
    }

    /// Signs a new commit of the unchanged records with the head's current DID and `key`, and emits
    /// a sync event.
    pub(super) async fn sign_again(
        &self,
        tx: &mut Tx,
        head: &mut Head,
        key: &CommitKey,
    ) -> Result<()> {
        let signed = self.sign(head, head.latest.commit.data, key)?;
        self.append_event(tx, head, Event::Sync(&signed)).await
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

    pub(super) async fn append_event(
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

/// Rebuilds the `roster_records` index for `subjects` and the captain. Returns the changes, and the
/// blocks of the new and updated records.
async fn reindex(tx: &mut Tx, head: &Head, subjects: &[&str]) -> Result<(Vec<Change>, Vec<Block>)> {
    let (mut before, mut after) = (BTreeMap::<String, Cid>::new(), BTreeMap::new());
    for subject in public_subjects(tx, subjects).await? {
        let delete =
            sqlx::query_as("DELETE FROM roster_records WHERE subject = $1 RETURNING path, cid");
        let deleted: Vec<(String, String)> = delete.bind(&subject).fetch_all(tx.db()).await?;
        for (path, cid) in deleted {
            before.insert(path, cid.parse().map_err(Error::internal)?);
        }
        after.extend(
            records::for_subject(tx, head, &subject)
                .await?
                .into_iter()
                .map(|it| (it.path.clone(), it)),
        );
    }
    let (mut changes, mut blocks) = (Vec::new(), Vec::new());
    for ExpectedRecord { path, subject, record_id, block } in after.into_values() {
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

/// Returns the subjects as they are published, plus [`CAPTAIN`]. An account ID becomes the
/// account's DID, and an account without a DID is omitted.
async fn public_subjects(tx: &mut Tx, subjects: &[&str]) -> Result<BTreeSet<String>> {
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
