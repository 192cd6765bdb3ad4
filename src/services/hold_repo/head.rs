//! Loads and saves the latest commit (the head) and the blocks of the hold's ATProto repository.

use sqlx::AnyExecutor;

use crate::error::{Error, Result};
use crate::platform::store::{Topic, Tx};
use crate::protocol::atproto::repo::{Block, Cid, Commit, Tree};
use crate::types::{Did, Label, Timestamp, sql_as, text_enum};

text_enum! {
    State {
        /// The server last started with ATProto off, so the repository is not being updated.
        Off = "off",
        CatchingUp = "catching_up",
        Current = "current",
    }
}

#[derive(sqlx_macros::FromRow)]
pub struct Head {
    pub(super) state: State,
    pub did: Did,
    /// The public key that verifies commits, in Multikey encoding.
    pub public_key: String,
    pub(super) region: Option<Label>,
    pub(super) provider: Option<Label>,
    pub(super) deployed_at: Timestamp,
    #[sqlx(rename = "signed_commit")]
    pub latest: Signed,
    /// The sequence number of the latest event.
    pub(super) sequence: i64,
}

pub struct Signed {
    pub block: Block,
    pub commit: Commit,
}

impl TryFrom<Vec<u8>> for Signed {
    type Error = Error;

    fn try_from(content: Vec<u8>) -> Result<Self> {
        let block = Block::holding(content)?;
        Ok(Self { commit: block.decode()?, block })
    }
}

sql_as!([] Signed, Vec<u8>, |it: &Signed| it.block.content.clone(), |it| Ok(Signed::try_from(it)?));

impl Head {
    pub async fn load(db: impl AnyExecutor<'_>) -> Result<Option<Self>> {
        let head = "SELECT state, did, public_key, region, provider, deployed_at, signed_commit, sequence FROM roster";
        Ok(sqlx::query_as(head).fetch_optional(db).await?)
    }

    pub(super) async fn save(&self, tx: &mut Tx) -> Result<()> {
        sqlx::query(
            "INSERT INTO roster (id, state, did, public_key, region, provider, deployed_at, signed_commit, sequence)
             VALUES (1, $1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (id) DO UPDATE
             SET state = $1, did = $2, public_key = $3, region = $4, provider = $5, signed_commit = $7, sequence = $8",
        )
        .bind(self.state)
        .bind(&self.did)
        .bind(&self.public_key)
        .bind(&self.region)
        .bind(&self.provider)
        .bind(self.deployed_at)
        .bind(&self.latest)
        .bind(self.sequence)
        .execute(tx.db())
        .await?;
        tx.invalidate(Topic::ACCESS);
        Ok(())
    }

    pub(super) fn tree(&self) -> Tree {
        Tree::at(self.latest.commit.data)
    }
}

pub async fn read_block(db: impl AnyExecutor<'_>, cid: Cid) -> Result<Block> {
    let content = sqlx::query_scalar("SELECT content FROM roster_blocks WHERE cid = $1")
        .bind(cid.to_string());
    Ok(Block { cid, content: content.fetch_one(db).await? })
}

pub async fn save_block(tx: &mut Tx, block: &Block) -> Result<()> {
    sqlx::query("INSERT INTO roster_blocks (cid, content) VALUES ($1, $2) ON CONFLICT (cid) DO UPDATE SET dropped_at = NULL")
        .bind(block.cid.to_string())
        .bind(&block.content)
        .execute(tx.db())
        .await?;
    Ok(())
}

pub async fn mark_block_dropped(tx: &mut Tx, cid: Cid, now: Timestamp) -> Result<()> {
    let drop = sqlx::query("UPDATE roster_blocks SET dropped_at = $1 WHERE cid = $2");
    drop.bind(now).bind(cid.to_string()).execute(tx.db()).await?;
    Ok(())
}
