//! Builds the records that the hold's ATProto repository should contain, from the `hold`, `crew`
//! and `barred` tables.

use serde_json::{Value, json};

use super::Head;
use crate::error::Result;
use crate::platform::store::Tx;
use crate::policy::{CrewRole, Permission};
use crate::protocol::atproto::Datetime;
use crate::protocol::atproto::repo::Block;
use crate::types::{Algorithm, Did, Digest, Flag, Label, Set, Timestamp};

/// The `subject` value under which the captain's record is indexed.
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

/// A record built from the current database rows, to compare with the published record.
pub struct ExpectedRecord {
    pub path: String,
    pub subject: String,
    /// The ID of the crew or barred row that the record was built from. Empty for the captain.
    pub record_id: String,
    pub block: Block,
}

#[derive(sqlx_macros::FromRow)]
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

/// Returns the record key for a DID. A key cannot contain `%` or exceed 512 bytes, so `%` becomes
/// `~` and a longer DID is hashed.
pub fn record_key_for(did: &Did) -> String {
    match did.len() {
        ..=512 => did.replace('%', "~"),
        _ => format!("did:{}", Digest::of(Algorithm::Sha256, did.as_bytes())),
    }
}

/// Builds a query for a subject's rows. For a DID, the rows of its linked account follow its own.
macro_rules! select_for_subject {
    ($columns:literal, $table:literal) => {
        concat!(
            "SELECT id, record_key, created_at, expires_at, ", $columns, " FROM ", $table,
            " WHERE subject IN ($1, (SELECT id FROM accounts WHERE did = $1)) ORDER BY subject DESC, id"
        )
    };
}

/// Builds the records for `subject`, which is a DID, a handle pattern or [`CAPTAIN`].
pub async fn for_subject(tx: &mut Tx, head: &Head, subject: &str) -> Result<Vec<ExpectedRecord>> {
    if subject == CAPTAIN {
        return Ok(vec![captain(tx, head).await?]);
    }
    let did = subject.parse::<Did>().ok();
    let subject_field = if did.is_some() { "member" } else { "memberPattern" };
    let mut records = Vec::new();
    for (collection, sql, created_field) in [
        (Collection::Crew, select_for_subject!("role, permissions", "crew"), "addedAt"),
        (Collection::Barred, select_for_subject!("reason", "barred"), "barredAt"),
    ] {
        // A person can have one row for their DID and one for their account, both created before
        // the two were linked. Only one row can use the key derived from the DID.
        let mut did_key = did.as_ref().map(record_key_for);
        for row in sqlx::query_as::<_, Row>(sql).bind(subject).fetch_all(tx.db()).await? {
            let fields = json!({
                subject_field: subject,
                created_field: Datetime(row.created_at),
                "expiresAt": row.expires_at.map(Datetime),
                "role": row.role,
                "permissions": row.permissions,
                "reason": row.reason,
            });
            let key = row.record_key.or(did_key.take()).unwrap_or_else(|| row.id.clone());
            records.push(build_record(collection, &key, subject, row.id, fields)?);
        }
    }
    Ok(records)
}

async fn captain(tx: &mut Tx, head: &Head) -> Result<ExpectedRecord> {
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
    build_record(Collection::Captain, "self", CAPTAIN, String::new(), fields)
}

fn build_record(
    collection: Collection,
    key: &str,
    subject: &str,
    record_id: String,
    mut record: Value,
) -> Result<ExpectedRecord> {
    if let Some(fields) = record.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
        fields.insert("$type".into(), collection.name().into());
    }
    let path = format!("{}/{key}", collection.name());
    Ok(ExpectedRecord { path, subject: subject.to_owned(), record_id, block: Block::of(&record)? })
}
