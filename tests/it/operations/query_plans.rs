//! Asks SQLite for the plan of each query in the source. Without statistics, its plans are the same at
//! any size.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use regex_lite::Regex;
use sqlx::{AssertSqlSafe, Connection, Row, SqliteConnection};

use crate::support::*;

/// A step that reads a whole table, or all of one repository's rows in it.
const UNBOUNDED: &str =
    r"^SCAN (\w+)|^SEARCH (\w+) .*\(repository_id=\?\)|^SEARCH (\w+) .*AUTOMATIC";

/// Tables that have only a few rows, and the names of subqueries.
const SMALL: &str = "CONSTANT cache_epochs hold jwt_keys key_fingerprints oversight \
                     pragma_table_info recent removal_pauses roster";

/// Look at each new line in the snapshot. It is acceptable if the query uses a small partial index,
/// stops at a `LIMIT`, or is bulk work.
#[tokio::test]
async fn only_the_listed_queries_read_a_whole_table_or_repository() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("sqlite:{}", dir.path().join("db").display());
    purser::testing::migrate(&url).await.unwrap();
    let mut db = SqliteConnection::connect(&url).await.unwrap();
    let (literal, unbounded) = (
        Regex::new(r#""((?:SELECT|UPDATE|DELETE|WITH|INSERT|FROM) [^"]+[^" ])""#).unwrap(),
        Regex::new(UNBOUNDED).unwrap(),
    );

    let (root, mut findings, mut explained) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), BTreeSet::new(), 0);
    for file in files_under(&root) {
        let source = fs::read_to_string(&file).unwrap();
        for found in literal.captures_iter(source.split("#[cfg(test)]\nmod tests").next().unwrap())
        {
            let sql = found[1].split_whitespace().collect::<Vec<_>>().join(" ");
            // Macros put a list of columns before a fragment that starts with FROM.
            let columns = if sql.starts_with("FROM") { "SELECT *" } else { "" };
            let explain =
                sqlx::raw_sql(AssertSqlSafe(format!("EXPLAIN QUERY PLAN {columns} {sql}")));
            let Ok(steps) = explain.fetch_all(&mut db).await else { continue };
            explained += 1;
            for step in steps {
                let Some(table) = unbounded.captures(step.get("detail")) else { continue };
                let table = table.iter().skip(1).flatten().next().unwrap().as_str().to_owned();
                let (file, start) = (
                    file.strip_prefix(&root).unwrap().display(),
                    sql.chars().take(70).collect::<String>(),
                );
                let is_small = SMALL.split(' ').any(|it| it == table);
                findings.extend((!is_small).then(|| format!("{file}: {table}: {start}")));
            }
        }
    }
    assert!(explained > 300, "only {explained} queries were found");
    insta::assert_snapshot!(findings.into_iter().collect::<Vec<_>>().join("\n"));
}
