//! Lists the encrypted database columns, and verifies or re-encrypts the secrets in them.

use data_encoding::HEXLOWER;
use secrecy::ExposeSecret;
use sqlx::{AssertSqlSafe, Row};

use super::Maintenance;
use crate::error::Result;

const PAGE_SIZE: i64 = 500;

/// A database column whose values are encrypted with the installation's encryption key.
struct EncryptedColumn {
    table: &'static str,
    column: &'static str,
    key: KeyColumn,
}

/// A table's primary key, and how to derive a row's encryption context (the associated data that
/// ties a ciphertext to its row) from that key.
enum KeyColumn {
    /// A text primary key, as `(prefix, column)`. The encryption context is the prefix followed by
    /// the column's value.
    Text(&'static str, &'static str),
    Number(&'static str, &'static str),
    /// A binary primary key. The encryption context is the prefix followed by the value in hex.
    Bytes(&'static str, &'static str),
    /// A single-row table, with this fixed encryption context.
    SingleRow(&'static str),
}

const ENCRYPTED_COLUMNS: [EncryptedColumn; 7] = [
    EncryptedColumn {
        table: "totp_factors",
        column: "seed",
        key: KeyColumn::Text("totp seed of ", "account_id"),
    },
    EncryptedColumn {
        table: "totp_factors",
        column: "pending_seed",
        key: KeyColumn::Text("totp seed of ", "account_id"),
    },
    EncryptedColumn {
        table: "challenges",
        column: "sealed",
        key: KeyColumn::Bytes("challenge ", "mac"),
    },
    EncryptedColumn { table: "outbox", column: "sealed", key: KeyColumn::Text("", "id") },
    EncryptedColumn {
        table: "oauth_sessions",
        column: "sealed",
        key: KeyColumn::Text("oauth session ", "did"),
    },
    EncryptedColumn {
        table: "jwt_keys",
        column: "sealed",
        key: KeyColumn::Number("jwt key ", "number"),
    },
    EncryptedColumn {
        table: "oversight",
        column: "chain_check",
        key: KeyColumn::SingleRow("audit chain check"),
    },
];

/// The value of a row's primary key.
#[derive(Clone)]
enum RowKey {
    Text(String),
    Number(i64),
    Bytes(Vec<u8>),
}

type Query<'q> = sqlx::query::Query<'q, sqlx::Any, sqlx::any::AnyArguments>;

impl RowKey {
    fn bind_to(self, query: Query<'_>) -> Query<'_> {
        match self {
            Self::Text(text) => query.bind(text),
            Self::Number(number) => query.bind(number),
            Self::Bytes(bytes) => query.bind(bytes),
        }
    }
}

impl KeyColumn {
    /// Returns the key column's name and a value that sorts before every row, to start paging from.
    fn start(&self) -> (&'static str, RowKey) {
        match self {
            Self::Text(_, column) => (column, RowKey::Text(String::new())),
            Self::Number(_, column) => (column, RowKey::Number(0)),
            Self::Bytes(_, column) => (column, RowKey::Bytes(Vec::new())),
            Self::SingleRow(_) => ("id", RowKey::Number(0)),
        }
    }

    /// Returns a row's primary key and its encryption context.
    fn read(&self, row: &sqlx::any::AnyRow) -> Result<(RowKey, String)> {
        Ok(match self {
            Self::Text(prefix, _) => {
                row.try_get(0).map(|it: String| (RowKey::Text(it.clone()), format!("{prefix}{it}")))
            }
            Self::Number(prefix, _) => {
                row.try_get(0).map(|it| (RowKey::Number(it), format!("{prefix}{it}")))
            }
            Self::Bytes(prefix, _) => row.try_get(0).map(|it: Vec<u8>| {
                (RowKey::Bytes(it.clone()), format!("{prefix}{}", HEXLOWER.encode(&it)))
            }),
            Self::SingleRow(context) => {
                row.try_get(0).map(|it| (RowKey::Number(it), (*context).to_owned()))
            }
        }?)
    }
}

#[derive(Default)]
pub struct SecretScan {
    pub resealed: u64,
    /// The table name of each secret that failed to decrypt.
    pub unreadable: Vec<&'static str>,
}

impl Maintenance {
    /// Checks that every stored secret decrypts. If `reseal` is set, also re-encrypts the secrets
    /// that use an old key.
    pub(super) async fn scan_secrets(&self, reseal: bool) -> Result<SecretScan> {
        let (store, keys, mut secrets) =
            (&self.context.store, &self.context.keys, SecretScan::default());
        keys.refresh(store).await?;
        for EncryptedColumn { table, column, key } in &ENCRYPTED_COLUMNS {
            let (key_column, mut after) = key.start();
            loop {
                let page = format!(
                    "SELECT {key_column}, {column} FROM {table} WHERE {key_column} > $1 AND {column} IS NOT NULL ORDER BY {key_column} LIMIT $2"
                );
                let page = after
                    .clone()
                    .bind_to(sqlx::query(AssertSqlSafe(page)))
                    .bind(PAGE_SIZE)
                    .fetch_all(store.bulk_reader())
                    .await?;
                let Some(last) = page.last() else { break };
                after = key.read(last)?.0;
                let mut changes = Vec::new();
                for row in &page {
                    let ((row_key, context), old): (_, Vec<u8>) = (key.read(row)?, row.try_get(1)?);
                    match keys.decrypt(&context, &old) {
                        Err(_) => secrets.unreadable.push(table),
                        Ok(plain) if reseal && !keys.is_under_current_key(&old)? => {
                            changes.push((
                                row_key,
                                keys.encrypt(&context, plain.expose_secret())?,
                                old,
                            ));
                        }
                        Ok(_) => {}
                    }
                }
                // Update a row only if its ciphertext is unchanged, because a running server may
                // have replaced the secret since it was read.
                let update = format!(
                    "UPDATE {table} SET {column} = $2 WHERE {key_column} = $1 AND {column} = $3"
                );
                secrets.resealed += self.replace(&update, changes).await?;
            }
        }
        Ok(secrets)
    }

    async fn replace(&self, update: &str, changes: Vec<(RowKey, Vec<u8>, Vec<u8>)>) -> Result<u64> {
        if changes.is_empty() {
            return Ok(0);
        }
        let (mut tx, mut replaced) = (self.context.store.begin_bulk().await?, 0);
        for (row_key, new, old) in changes {
            let update = row_key.bind_to(sqlx::query(AssertSqlSafe(update))).bind(new).bind(old);
            replaced += update.execute(tx.db()).await?.rows_affected();
        }
        tx.commit().await.map(|()| replaced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Key rotation skips any encrypted column that `ENCRYPTED_COLUMNS` omits, so deleting the old
    /// key would make that column unreadable.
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
        let mut listed = ENCRYPTED_COLUMNS.map(|it| it.column);
        found.sort();
        listed.sort();
        assert_eq!(found, listed);
    }
}
