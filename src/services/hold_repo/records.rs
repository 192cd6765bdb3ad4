//! What the repository should say, given the hold's tables.

use serde_json::{Value, json};

use super::Head;
use crate::error::Result;
use crate::platform::store::Tx;
use crate::policy::{CrewRole, Permission};
use crate::protocol::atproto::Datetime;
use crate::protocol::atproto::repo::Block;
use crate::types::{Algorithm, Did, Digest, Flag, Label, Set, Timestamp};

/// The subject that the captain's record is filed under.
pub const CAPTAIN: &str = "captain";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Collection {
    Captain,
    Crew,
    Barred,
}

impl Collection {
    pub const ALL: [Self; 3] = [Self::Captain, Self::Crew, Self::Barred];

    pub fn name(self) -> &'static str {
        match self {
            Self::Captain => "io.atcr.hold.captain",
            Self::Crew => "io.atcr.hold.crew",
            Self::Barred => "io.atcr.hold.crew.barred",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.name() == name)
    }
}

/// A record as it should be.
pub struct Shown {
    pub path: String,
    pub subject: String,
    /// The row that it shows.
    pub record_id: String,
    pub block: Block,
}

#[derive(sqlx::FromRow)]
struct Row {
    id: String,
    record_key: Option<String>,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
    #[sqlx(default)]
    role: Option<CrewRole>,
    #[sqlx(default)]
    permissions: Option<Set<Permission>>,
    #[sqlx(default)]
    reason: Option<Label>,
}

/// The DID itself, as far as a record key can hold it.
pub fn key_of(did: &Did) -> String {
    match did.len() {
        ..=512 => did.replace('%', "~"),
        _ => format!("did:{}", Digest::of(Algorithm::Sha256, did.as_bytes())),
    }
}

/// A DID's records, and then those of the account that it is linked to.
macro_rules! select_about {
    ($columns:literal, $table:literal) => {
        concat!(
            "SELECT id, record_key, created_at, expires_at, ", $columns, " FROM ", $table,
            " WHERE subject IN ($1, (SELECT id FROM accounts WHERE did = $1)) ORDER BY subject DESC, id"
        )
    };
}

/// `subject` is a DID, a pattern or [`CAPTAIN`].
pub async fn about(tx: &mut Tx, head: &Head, subject: &str) -> Result<Vec<Shown>> {
    if subject == CAPTAIN {
        return Ok(vec![captain(tx, head).await?]);
    }
    let did = subject.parse::<Did>().ok();
    let names_it = if did.is_some() { "member" } else { "memberPattern" };
    let mut shown = Vec::new();
    for (collection, sql, since) in [
        (Collection::Crew, select_about!("role, permissions", "crew"), "addedAt"),
        (Collection::Barred, select_about!("reason", "barred"), "barredAt"),
    ] {
        // Someone who had a record each way before linking the two has both, and only one can take this.
        let mut own_key = did.as_ref().map(key_of);
        for row in sqlx::query_as::<_, Row>(sql).bind(subject).fetch_all(tx.db()).await? {
            let fields = json!({
                names_it: subject,
                since: Datetime(row.created_at),
                "expiresAt": row.expires_at.map(Datetime),
                "role": row.role,
                "permissions": row.permissions,
                "reason": row.reason,
            });
            let key = row.record_key.or(own_key.take()).unwrap_or_else(|| row.id.clone());
            shown.push(show(collection, &key, subject, row.id, fields)?);
        }
    }
    Ok(shown)
}

async fn captain(tx: &mut Tx, head: &Head) -> Result<Shown> {
    let (public, owner): (Flag, Option<Did>) = sqlx::query_as(
        "SELECT coalesce(configured_public, public), (SELECT did FROM accounts WHERE id = captain_id) FROM hold",
    )
    .fetch_one(tx.db())
    .await?;
    let fields = json!({
        "owner": owner,
        "public": public,
        "deployedAt": Datetime(head.deployed_at),
        "region": head.region,
        "provider": head.provider,
    });
    show(Collection::Captain, "self", CAPTAIN, String::new(), fields)
}

fn show(
    collection: Collection,
    key: &str,
    subject: &str,
    record_id: String,
    mut record: Value,
) -> Result<Shown> {
    if let Some(fields) = record.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
        fields.insert("$type".into(), collection.name().into());
    }
    let path = format!("{}/{key}", collection.name());
    Ok(Shown { path, subject: subject.to_owned(), record_id, block: Block::of(&record)? })
}
