//! Every secret in the store that the encryption key seals.

use data_encoding::HEXLOWER;
use secrecy::ExposeSecret;
use sqlx::{AssertSqlSafe, Row};

use super::Maintenance;
use crate::error::Result;

const PAGE: i64 = 500;

/// A column that the encryption key seals, and the context that each of its rows is sealed for.
struct Sealed {
    table: &'static str,
    column: &'static str,
    key: Key,
}

enum Key {
    /// The context is a prefix and this column.
    Text(&'static str, &'static str),
    Number(&'static str, &'static str),
    /// The same, with the column in hex.
    Bytes(&'static str, &'static str),
    /// The table's one row has this context.
    Only(&'static str),
}

const SEALED: [Sealed; 7] = [
    Sealed { table: "totp_factors", column: "seed", key: Key::Text("totp seed of ", "account_id") },
    Sealed {
        table: "totp_factors",
        column: "pending_seed",
        key: Key::Text("totp seed of ", "account_id"),
    },
    Sealed { table: "challenges", column: "sealed", key: Key::Bytes("challenge ", "mac") },
    Sealed { table: "outbox", column: "sealed", key: Key::Text("", "id") },
    Sealed { table: "oauth_sessions", column: "sealed", key: Key::Text("oauth session ", "did") },
    Sealed { table: "jwt_keys", column: "sealed", key: Key::Number("jwt key ", "number") },
    Sealed { table: "oversight", column: "chain_check", key: Key::Only("audit chain check") },
];

/// A row's key, as whichever of the three types it is.
#[derive(Clone)]
enum Place {
    Text(String),
    Number(i64),
    Bytes(Vec<u8>),
}

type Query<'q> = sqlx::query::Query<'q, sqlx::Any, sqlx::any::AnyArguments>;

impl Place {
    fn bound(self, query: Query<'_>) -> Query<'_> {
        match self {
            Self::Text(text) => query.bind(text),
            Self::Number(number) => query.bind(number),
            Self::Bytes(bytes) => query.bind(bytes),
        }
    }
}

impl Key {
    /// Its column, and a value that is before any row's.
    fn start(&self) -> (&'static str, Place) {
        match self {
            Self::Text(_, column) => (column, Place::Text(String::new())),
            Self::Number(_, column) => (column, Place::Number(0)),
            Self::Bytes(_, column) => (column, Place::Bytes(Vec::new())),
            Self::Only(_) => ("id", Place::Number(0)),
        }
    }

    /// A row's key, and its context.
    fn read(&self, row: &sqlx::any::AnyRow) -> Result<(Place, String)> {
        Ok(match self {
            Self::Text(prefix, _) => {
                row.try_get(0).map(|it: String| (Place::Text(it.clone()), format!("{prefix}{it}")))
            }
            Self::Number(prefix, _) => {
                row.try_get(0).map(|it| (Place::Number(it), format!("{prefix}{it}")))
            }
            Self::Bytes(prefix, _) => row.try_get(0).map(|it: Vec<u8>| {
                (Place::Bytes(it.clone()), format!("{prefix}{}", HEXLOWER.encode(&it)))
            }),
            Self::Only(context) => {
                row.try_get(0).map(|it| (Place::Number(it), (*context).to_owned()))
            }
        }?)
    }
}

#[derive(Default)]
pub struct Secrets {
    pub resealed: u64,
    /// The table of each that does not decrypt.
    pub unreadable: Vec<&'static str>,
}

impl Maintenance {
    /// Decrypts every stored secret, and may seal anew those that are under an old key.
    pub(super) async fn go_through_secrets(&self, reseal: bool) -> Result<Secrets> {
        let (store, keys, mut secrets) =
            (&self.context.store, &self.context.keys, Secrets::default());
        keys.refresh(store).await?;
        for Sealed { table, column, key } in &SEALED {
            let (by, mut after) = key.start();
            loop {
                let page = format!(
                    "SELECT {by}, {column} FROM {table} WHERE {by} > $1 AND {column} IS NOT NULL ORDER BY {by} LIMIT $2"
                );
                let page = after
                    .clone()
                    .bound(sqlx::query(AssertSqlSafe(page)))
                    .bind(PAGE)
                    .fetch_all(store.reader())
                    .await?;
                let Some(last) = page.last() else { break };
                after = key.read(last)?.0;
                let mut changes = Vec::new();
                for row in &page {
                    let ((place, context), old): (_, Vec<u8>) = (key.read(row)?, row.try_get(1)?);
                    match keys.decrypt(&context, &old) {
                        Err(_) => secrets.unreadable.push(table),
                        Ok(plain) if reseal && !keys.is_under_current_key(&old)? => {
                            changes.push((
                                place,
                                keys.encrypt(&context, plain.expose_secret())?,
                                old,
                            ));
                        }
                        Ok(_) => {}
                    }
                }
                // Only if it is as it was read: a server may have replaced it meanwhile.
                let update =
                    format!("UPDATE {table} SET {column} = $2 WHERE {by} = $1 AND {column} = $3");
                secrets.resealed += self.replace(&update, changes).await?;
            }
        }
        Ok(secrets)
    }

    async fn replace(&self, update: &str, changes: Vec<(Place, Vec<u8>, Vec<u8>)>) -> Result<u64> {
        if changes.is_empty() {
            return Ok(0);
        }
        let (mut tx, mut replaced) = (self.context.store.begin().await?, 0);
        for (place, new, old) in changes {
            let update = place.bound(sqlx::query(AssertSqlSafe(update))).bind(new).bind(old);
            replaced += update.execute(tx.db()).await?.rows_affected();
        }
        tx.commit().await.map(|()| replaced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Dropping an old key would lose whatever this list lacks.
    #[test]
    fn every_column_of_bytes_is_listed_or_known_to_be_no_ciphertext() {
        let plain = regex_lite::Regex::new(
            "^(tag|link|\\w+_hash|counter|content|credential_id|mac|\\w+_code|address|signed_commit|frame)$",
        );
        let (plain, column) = (
            plain.unwrap(),
            regex_lite::Regex::new(r"(?m)^(?:    |ALTER .* COLUMN )(\w+) +BYTEA").unwrap(),
        );
        let migrations =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap();
        let sql: String =
            migrations.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap()).collect();
        let mut found: Vec<_> = column
            .captures_iter(&sql)
            .map(|it| it[1].to_owned())
            .filter(|it| !plain.is_match(it))
            .collect();
        let mut listed = SEALED.map(|it| it.column);
        found.sort();
        listed.sort();
        assert_eq!(found, listed);
    }
}
