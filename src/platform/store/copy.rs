//! Copies all rows from one store to another. Either may be SQLite or Postgres.

use futures_util::TryStreamExt;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{AnyConnection, Arguments, AssertSqlSafe, Executor, Row};

use super::{Store, Tx, migrations, placeholders};
use crate::error::{Error, Result};

/// These tables track work in progress, which the copy does not continue.
const SKIPPED_TABLES: [&str; 7] = [
    "blob_removals",
    "cache_epochs",
    "deposit_parts",
    "deposit_uploads",
    "removal_pauses",
    "staged_segments",
    "staged_uploads",
];
const BATCH_ROWS: usize = 100;
const BATCH_BYTES: usize = 4 << 20;

impl Store {
    /// Atomically replaces this store's rows with a consistent snapshot of `source`.
    pub async fn copy_from(&self, source: &Self) -> Result<()> {
        let mut snapshot = source.bulk_reader().begin_with(source.dialect.begin_snapshot()).await?;
        let mut tx = self.begin_bulk().await?;
        let mut tables = migrations::tables();
        tables.retain(|table| !SKIPPED_TABLES.contains(table));
        for table in tables.iter().rev() {
            tx.db().execute(AssertSqlSafe(format!("DELETE FROM {table}"))).await?;
        }
        for table in tables {
            let columns = sqlx::query_as(source.dialect.columns()).bind(table);
            let columns = columns.fetch_all(&mut *snapshot).await?;
            self.copy_table(&mut snapshot, &mut tx, table, &columns).await?;
        }
        if let Some(statement) = self.dialect.catch_up_serials() {
            tx.db().execute(statement).await?;
        }
        snapshot.rollback().await?;
        tx.commit().await
    }

    async fn copy_table(
        &self,
        from: &mut AnyConnection,
        to: &mut Tx,
        table: &str,
        columns: &[(String, String)],
    ) -> Result<()> {
        let names =
            columns.iter().map(|(name, _)| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        let mut rows =
            sqlx::query(AssertSqlSafe(format!("SELECT {names} FROM {table}"))).fetch(from);
        let mut is_done = false;
        while !is_done {
            let (mut values, mut count, mut bytes) = (AnyArguments::default(), 0, 0);
            while count < BATCH_ROWS && bytes < BATCH_BYTES && !is_done {
                match rows.try_next().await? {
                    Some(row) => {
                        (count, bytes) = (count + 1, bytes + bind_row(&row, columns, &mut values)?)
                    }
                    None => is_done = true,
                }
            }
            if count > 0 {
                let (serials, rows) =
                    (self.dialect.override_serials_clause(), placeholders(0, count, columns.len()));
                let insert = format!("INSERT INTO {table} ({names}) {serials} VALUES {rows}");
                sqlx::query_with(AssertSqlSafe(insert), values).execute(to.db()).await?;
            }
        }
        Ok(())
    }
}

/// Appends a row's values to `values`, and returns their approximate size in bytes. Even a NULL
/// must be bound with its column's type.
fn bind_row(
    row: &AnyRow,
    columns: &[(String, String)],
    values: &mut AnyArguments,
) -> Result<usize> {
    let mut bytes = 0;
    for (index, (name, kind)) in columns.iter().enumerate() {
        let added = match kind.as_str() {
            "bigint" | "integer" => values.add(row.try_get::<Option<i64>, _>(index)?),
            "double precision" => values.add(row.try_get::<Option<f64>, _>(index)?),
            "text" => {
                let text: Option<String> = row.try_get(index)?;
                bytes += text.as_ref().map_or(0, String::len);
                values.add(text)
            }
            "blob" | "bytea" => {
                let content: Option<Vec<u8>> = row.try_get(index)?;
                bytes += content.as_ref().map_or(0, Vec::len);
                values.add(content)
            }
            _ => Err(format!("the column {name} is of the unknown type {kind}").into()),
        };
        added.map_err(Error::internal)?;
    }
    Ok(bytes)
}
