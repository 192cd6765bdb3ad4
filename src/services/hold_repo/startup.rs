//! Prepares the hold's ATProto repository at startup. Creates the repository if needed, and updates
//! it to match the settings and any changes made while ATProto was off.

use super::HoldRepo;
use super::head::{Head, State, save_block};
use crate::error::Result;
use crate::platform::config::AtprotoSettings;
use crate::platform::keys::Keys;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::protocol::atproto::repo::frames::Event;
use crate::protocol::atproto::repo::{Commit, Node};
use crate::protocol::atproto::{Tid, web_did};
use crate::types::Did;

/// Subjects per commit when catching up. A subject has at most four records, and ATProto relays
/// accept at most 200 changes in a commit.
const SUBJECT_BATCH_SIZE: i64 = 24;

macro_rules! next_subjects {
    ($table:literal, $only:literal) => {
        concat!(
            "SELECT DISTINCT subject FROM ",
            $table,
            " WHERE subject > $1 ",
            $only,
            " ORDER BY subject LIMIT $2"
        )
    };
    ($table:literal) => {
        next_subjects!(
            $table,
            "AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.id = account_id AND a.did IS NULL)"
        )
    };
}

impl HoldRepo {
    pub async fn apply_settings(&self, _: &Permit<can::ManageHold>) -> Result<()> {
        if self.context.settings.atproto.is_some() && self.context.keys.vault.is_shared() {
            // Create the key now if it is missing, so that the transaction does not wait for the bucket.
            let _lock = Keys::lock_creation(&self.context.store).await?;
            self.read_key().await?;
        }
        let mut tx = self.context.store.begin().await?;
        Self::lock(&mut tx).await?;
        let Some(settings) = &self.context.settings.atproto else {
            sqlx::query("UPDATE roster SET state = 'off' WHERE state <> 'off'")
                .execute(tx.db())
                .await?;
            return tx.commit().await;
        };
        let state = self.load_or_create(&mut tx, settings).await?;
        self.publish(&mut tx, &[]).await?;
        tx.commit().await?;
        if state == State::CatchingUp {
            self.catch_up().await?;
        }
        Ok(())
    }

    async fn load_or_create(&self, tx: &mut Tx, settings: &AtprotoSettings) -> Result<State> {
        let did = web_did(&self.context.settings.public_origin())?;
        let mut head = match Head::load(tx.db()).await? {
            Some(head) => head,
            None => self.create(tx, did.clone()).await?,
        };
        let key = self.current_key(tx, &mut head).await?;
        if head.did != did {
            tracing::warn!(before = %head.did, "the hold's DID has changed with its base_url");
            // Delete the old events, because they belong to a DID that this server no longer uses.
            sqlx::query("DELETE FROM roster_events").execute(tx.db()).await?;
        }
        if head.did != did || head.state == State::Off {
            head.did = did;
            self.append_event(tx, &mut head, Event::Identity).await?;
            self.append_event(tx, &mut head, Event::Account).await?;
            self.sign_again(tx, &mut head, &key).await?;
        }
        if head.state == State::Off {
            head.state = State::CatchingUp;
        }
        (head.region, head.provider) = (settings.region.clone(), settings.provider.clone());
        head.save(tx).await?;
        Ok(head.state)
    }

    async fn create(&self, tx: &mut Tx, did: Did) -> Result<Head> {
        let (key, empty) = (self.cached_or_read_key(|_| true).await?, Node::default().block()?);
        save_block(tx, &empty).await?;
        Ok(Head {
            state: State::Off,
            latest: Commit::sign(did.clone(), empty.cid, Tid::default(), &key)?
                .content
                .try_into()?,
            did,
            public_key: key.public().multikey(),
            region: None,
            provider: None,
            deployed_at: self.context.now(),
            sequence: 0,
        })
    }

    async fn catch_up(&self) -> Result<()> {
        for sql in
            [next_subjects!("roster_records", ""), next_subjects!("crew"), next_subjects!("barred")]
        {
            let mut after = String::new();
            loop {
                let next = sqlx::query_scalar(sql).bind(&after).bind(SUBJECT_BATCH_SIZE);
                let subjects: Vec<String> = next.fetch_all(self.context.store.reader()).await?;
                let Some(last) = subjects.last() else { break };
                let mut tx = self.context.store.begin().await?;
                Self::lock(&mut tx).await?;
                self.publish(&mut tx, &subjects.iter().map(String::as_str).collect::<Vec<_>>())
                    .await?;
                tx.commit().await?;
                after.clone_from(last);
            }
        }
        let mut tx = self.context.store.begin().await?;
        Self::lock(&mut tx).await?;
        sqlx::query("UPDATE roster SET state = 'current' WHERE state = 'catching_up'")
            .execute(tx.db())
            .await?;
        tx.commit().await
    }
}
