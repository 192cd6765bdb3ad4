//! The schema migrations, compiled into the binary. Never edit a released migration.

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, SqlSafeStr};

use super::Store;
use crate::error::{During, Error, Result};

const MIGRATIONS: &[(i64, &str, &str)] = &[
    (1, "foundation", include_str!("../../../migrations/0001_foundation.sql")),
    (2, "evidence", include_str!("../../../migrations/0002_evidence.sql")),
    (3, "sign-in", include_str!("../../../migrations/0003_sign_in.sql")),
    (4, "oversight", include_str!("../../../migrations/0004_oversight.sql")),
    (5, "housekeeping", include_str!("../../../migrations/0005_housekeeping.sql")),
    (6, "atproto", include_str!("../../../migrations/0006_atproto.sql")),
    (7, "gate", include_str!("../../../migrations/0007_gate.sql")),
    (8, "escalation", include_str!("../../../migrations/0008_escalation.sql")),
    (9, "production", include_str!("../../../migrations/0009_production.sql")),
    (10, "isolation", include_str!("../../../migrations/0010_isolation.sql")),
    (11, "safety", include_str!("../../../migrations/0011_safety.sql")),
    (12, "teams", include_str!("../../../migrations/0012_teams.sql")),
    (13, "images", include_str!("../../../migrations/0013_images.sql")),
];

pub async fn run(store: &Store) -> Result<()> {
    let migrations = MIGRATIONS.iter().map(|&(version, name, sql)| {
        // A checkout with Windows line endings must give the same checksum.
        let migration = |sql: String| {
            let sql = AssertSqlSafe(sql.replace('\r', "")).into_sql_str();
            Migration::new(version, name.into(), MigrationType::Simple, sql, false)
        };
        // Checksum the untranslated SQL, so that the translation can change without breaking
        // existing databases.
        let checksum = migration(sql.to_owned()).checksum;
        Migration { checksum, ..migration(store.dialect.translate(sql)) }
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator.set_locking(false);

    // Use one transaction and a lock, so that processes that start together migrate one at a time.
    let mut tx = store.begin().await?;
    tx.lock("migrations").await?;
    match migrator.run_direct(None, tx.db(), false).await {
        Err(MigrateError::VersionMissing(_)) => Err(Error::setup(
            "the store was written by a newer version of Purser; upgrade this one",
        )),
        result => result.during("migrate the store"),
    }?;
    tx.commit().await
}

/// Returns the tables of the current schema, each listed after the tables that it references.
pub fn tables() -> Vec<&'static str> {
    let mut tables = Vec::new();
    for line in MIGRATIONS.iter().flat_map(|(.., sql)| sql.lines()) {
        let mut words = line.split([' ', ';']);
        match (words.next(), words.next(), words.next()) {
            (Some("CREATE"), Some("TABLE"), Some(name)) => tables.push(name),
            (Some("DROP"), Some("TABLE"), Some(name)) => tables.retain(|it| *it != name),
            _ => {}
        }
    }
    tables
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    fn sources(path: &Path) -> Vec<String> {
        match std::fs::read_dir(path) {
            Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
            Err(_) => vec![std::fs::read_to_string(path).unwrap()],
        }
    }

    /// A newer version may add a column while an older process is running, and the SQLite driver
    /// crashes if a prepared statement's columns change.
    #[test]
    fn every_query_names_its_columns() {
        let star = regex_lite::Regex::new(r#"(SELECT|RETURNING)\s+(\w+\.)?\*|" \*,"#).unwrap();
        for source in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
            assert_eq!(star.find(&source).map(|found| found.as_str()), None);
        }
    }
}
