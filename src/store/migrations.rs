//! The schema's history, compiled in. A released migration is never edited.

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, SqlSafeStr};

use super::Store;
use crate::error::{During, Error, Result};

const MIGRATIONS: &[(i64, &str, &str)] =
    &[(1, "foundation", include_str!("../../migrations/0001_foundation.sql"))];

pub async fn run(store: &Store) -> Result<()> {
    let migrations = MIGRATIONS.iter().map(|&(version, name, sql)| {
        // A checkout with Windows line ends must give the same checksum.
        let sql = AssertSqlSafe(store.dialect.translate(&sql.replace('\r', "")));
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator.set_locking(false);

    // One transaction under one lock: processes that start together take turns.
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
