//! Encodes the events of the `com.atproto.sync.subscribeRepos` stream. Each frame is a DAG-CBOR
//! header followed by a DAG-CBOR body.

use serde::Serialize;
use serde_bytes::ByteBuf;
use serde_json::json;

use super::block::encode;
use super::{Block, Cid, Commit, car};
use crate::error::Result;
use crate::protocol::atproto::{Datetime, Tid};
use crate::types::{Did, Timestamp};

/// A change to one record. `before` is `None` for a creation, and `after` is `None` for a deletion.
/// They are never both `None`.
pub struct Change {
    pub path: String,
    pub before: Option<Cid>,
    pub after: Option<Cid>,
}

pub enum Event<'a> {
    /// The DID document may have changed.
    Identity,
    /// The account is active, meaning that this server is serving its repository.
    Account,
    /// Resets subscribers to this commit, regardless of earlier events.
    Sync(&'a Block),
    Commit {
        previous: &'a Commit,
        signed: &'a Block,
        changes: &'a [Change],
        /// The new records, plus the tree nodes that a subscriber needs to undo the changes and
        /// check the result against `previous`.
        blocks: &'a [Block],
    },
}

#[derive(Serialize)]
struct SyncBody<'a> {
    seq: i64,
    time: Datetime,
    did: &'a Did,
    rev: Tid,
    blocks: ByteBuf,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct CommitBody<'a> {
    seq: i64,
    time: Datetime,
    repo: &'a Did,
    commit: Cid,
    rev: Tid,
    since: Tid,
    prev_data: Cid,
    blocks: ByteBuf,
    ops: Vec<Operation<'a>>,
    // The next three fields are deprecated, but the protocol's schema still requires them.
    rebase: bool,
    too_big: bool,
    blobs: Vec<Cid>,
}

#[derive(Serialize)]
struct Operation<'a> {
    action: &'static str,
    path: &'a str,
    cid: Option<Cid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prev: Option<Cid>,
}

impl Event<'_> {
    pub fn frame(&self, seq: i64, did: &Did, now: Timestamp) -> Result<Vec<u8>> {
        let time = Datetime(now);
        match *self {
            Self::Identity => message("#identity", &json!({"seq": seq, "time": time, "did": did})),
            Self::Account => {
                message("#account", &json!({"seq": seq, "time": time, "did": did, "active": true}))
            }
            Self::Sync(signed) => {
                let (rev, blocks) =
                    (signed.decode::<Commit>()?.rev, car::beginning(signed)?.into());
                message("#sync", &SyncBody { seq, time, did, rev, blocks })
            }
            Self::Commit { previous, signed, changes, blocks } => message(
                "#commit",
                &CommitBody {
                    seq,
                    time,
                    repo: did,
                    commit: signed.cid,
                    rev: signed.decode::<Commit>()?.rev,
                    since: previous.rev,
                    prev_data: previous.data,
                    blocks: car::whole(signed, blocks)?.into(),
                    ops: changes.iter().map(Change::operation).collect(),
                    rebase: false,
                    too_big: false,
                    blobs: Vec::new(),
                },
            ),
        }
    }
}

impl Change {
    fn operation(&self) -> Operation<'_> {
        let action = match (self.before, self.after) {
            (None, _) => "create",
            (_, None) => "delete",
            _ => "update",
        };
        Operation { action, path: &self.path, cid: self.after, prev: self.before }
    }
}

pub fn outdated_cursor() -> Result<Vec<u8>> {
    let advice = "some events are no longer kept; fetch the repository again";
    message("#info", &json!({"name": "OutdatedCursor", "message": advice}))
}

pub fn future_cursor() -> Result<Vec<u8>> {
    let body = json!({"error": "FutureCursor", "message": "the cursor is past the last event"});
    Ok([encode(&json!({"op": -1}))?, encode(&body)?].concat())
}

fn message(kind: &str, body: &impl Serialize) -> Result<Vec<u8>> {
    Ok([encode(&json!({"op": 1, "t": kind}))?, encode(body)?].concat())
}
