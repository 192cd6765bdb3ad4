//! Everything that differs between SQLite and Postgres.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::ExposeSecret;
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{AnyConnection, AnyPool, Connection, Executor};

use crate::error::{During, Error, Result};
use crate::platform::config::Database;
use crate::platform::files;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
}

/// Separate pools, so that code in a transaction can always get a read connection, and load cannot
/// starve `watcher`, which polls for cache invalidations.
pub struct Pools {
    pub reader: AnyPool,
    pub writer: AnyPool,
    pub watcher: AnyPool,
}

impl Pools {
    /// Applies changed credentials to new connections. Refuses a different host, port or database
    /// name.
    pub fn update_credentials(&self, database: &Database) -> Result<()> {
        let Database::Postgres(url) = database else { return Ok(()) };
        let new: AnyConnectOptions = url.expose_secret().parse()?;
        let location = |AnyConnectOptions { database_url: url, .. }: &AnyConnectOptions| {
            (url.host_str().map(str::to_owned), url.port(), url.path().to_owned())
        };
        if location(&new) != location(&self.writer.connect_options()) {
            return Err(Error::setup(
                "database_url now names another database, which takes a restart",
            ));
        }
        for pool in [&self.reader, &self.writer, &self.watcher] {
            pool.set_connect_options(new.clone());
        }
        Ok(())
    }
}

impl Dialect {
    pub fn begin(self) -> &'static str {
        match self {
            // IMMEDIATE, because a deferred transaction that reads and then writes fails without
            // waiting if another process wrote in between.
            Self::Sqlite => "PRAGMA temp_store = FILE; BEGIN IMMEDIATE",
            // The timeout stops a disconnected node from holding locks that other nodes need.
            Self::Postgres => {
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '20s'"
            }
        }
    }

    /// Begins a transaction that reads a consistent snapshot of all tables while others write.
    pub fn begin_snapshot(self) -> &'static str {
        match self {
            Self::Sqlite => "BEGIN",
            Self::Postgres => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        }
    }

    /// The query for the name and type of each column of the table `$1`.
    pub fn columns(self) -> &'static str {
        match self {
            Self::Sqlite => "SELECT name, lower(type) FROM pragma_table_info($1)",
            Self::Postgres => {
                "SELECT CAST(attname AS TEXT), format_type(atttypid, NULL) FROM pg_attribute
                 WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped"
            }
        }
    }

    /// The clause that lets an `INSERT` supply its own value for a serial key.
    pub fn override_serials_clause(self) -> &'static str {
        match self {
            Self::Sqlite => "",
            Self::Postgres => "OVERRIDING SYSTEM VALUE",
        }
    }

    /// The statement that advances each serial key's sequence past the explicitly inserted values.
    pub fn catch_up_serials(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some(
                "SELECT setval(pg_get_serial_sequence('audit_entries', 'id'), (SELECT max(id) FROM audit_entries)),
                     setval(pg_get_serial_sequence('checkins', 'position'), (SELECT max(position) FROM checkins))",
            ),
        }
    }

    /// The query that returns a line for each integrity problem. Postgres has its own tools for
    /// this.
    pub fn self_check(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => Some(
                "SELECT integrity_check FROM pragma_integrity_check WHERE integrity_check <> 'ok'
                 UNION ALL SELECT DISTINCT 'a row of ' || \"table\" || ' refers to one of ' || parent || ' that is gone'
                 FROM pragma_foreign_key_check",
            ),
            Self::Postgres => None,
        }
    }

    /// Begins the transaction for a group commit, if this database benefits from one. Temporary
    /// storage is in memory, because the savepoints would otherwise write more to a temporary file
    /// than the changes write to the WAL.
    pub fn begin_group(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => Some("PRAGMA temp_store = MEMORY; BEGIN IMMEDIATE"),
            // Postgres allows concurrent writers, and batches their fsyncs itself.
            Self::Postgres => None,
        }
    }

    /// The statement that takes a named lock. SQLite needs none, because its writes never overlap.
    pub fn lock(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some("SELECT 1 FROM pg_advisory_xact_lock(hashtextextended($1, 0))"),
        }
    }

    /// The statement that erases the remains of deleted rows. With `secure_delete` on, SQLite keeps
    /// them only in the WAL. Postgres leaves them to `VACUUM`.
    pub fn scrub(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => Some("PRAGMA wal_checkpoint(TRUNCATE)"),
            Self::Postgres => None,
        }
    }

    /// Turns a migration into this database's SQL.
    pub fn translate(self, migration: &str) -> String {
        match self {
            Self::Sqlite => migration
                .replace("SERIAL_KEY", "INTEGER PRIMARY KEY AUTOINCREMENT")
                .replace("BYTEA", "BLOB"),
            // Sort text by bytes, as SQLite does, whatever the database's locale.
            Self::Postgres => migration
                .replace("SERIAL_KEY", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY")
                .replace("TEXT", r#"TEXT COLLATE "C""#),
        }
    }
}

pub async fn connect(database: &Database) -> Result<(Dialect, Pools)> {
    sqlx::any::install_default_drivers();
    match database {
        Database::Sqlite(path) => Ok((Dialect::Sqlite, sqlite(path).await?)),
        Database::Postgres(url) => Ok((Dialect::Postgres, postgres(url.expose_secret()).await?)),
    }
}

async fn sqlite(path: &Path) -> Result<Pools> {
    let attempt = format!("open the database {}", path.display());
    let text = path.to_str().ok_or_else(|| Error::setup("the database's path is not UTF-8"))?;
    let url = format!("sqlite:{}", utf8_percent_encode(text, NON_ALPHANUMERIC));
    let pool = |size: u32, query_only: bool| {
        options(size).test_before_acquire(false).after_connect(move |connection, _| {
            Box::pin(async move {
                connection
                    .execute(
                        "PRAGMA busy_timeout = 15000; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;
                         PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 16777216",
                    )
                    .await?;
                if query_only {
                    connection.execute("PRAGMA query_only = ON").await?;
                }
                Ok(())
            })
        })
    };

    // Create the file as 0600 first: SQLite copies its mode to the WAL and shared-memory files.
    if !path.exists() {
        files::open(path).during(&attempt)?;
    }
    let mut first = AnyConnection::connect(&url).await.during(&attempt)?;
    first.execute("PRAGMA journal_mode = WAL").await.during(&attempt)?;
    let pools = Pools {
        writer: pool(1, false).connect(&url).await.during(&attempt)?,
        reader: pool(4, true).connect_lazy(&url)?,
        watcher: pool(1, true).connect_lazy(&url)?,
    };
    first.close().await?;
    Ok(pools)
}

async fn postgres(url: &str) -> Result<Pools> {
    // Test with a single connection, because a pool would retry silently and report only a timeout.
    let probe = tokio::time::timeout(CONNECT_TIMEOUT, AnyConnection::connect(url)).await;
    let attempt = "connect to the Postgres server in database_url";
    let connected = probe.during(attempt)?.map_err(|cause| {
        let is_about_tls =
            matches!(cause, sqlx::Error::Tls(_)) || cause.to_string().contains("certificate");
        let hint =
            " over verified TLS (add sslrootcert=FILE for your own authority, or sslmode=disable)";
        Error::setup(format!("cannot {attempt}{}", if is_about_tls { hint } else { "" }))
            .caused_by(cause)
    });
    connected?.close().await?;
    Ok(Pools {
        reader: options(10).connect_lazy(url)?,
        writer: options(10).connect_lazy(url)?,
        watcher: options(1).connect_lazy(url)?,
    })
}

fn options(size: u32) -> AnyPoolOptions {
    AnyPoolOptions::new().max_connections(size).acquire_timeout(CONNECT_TIMEOUT)
}
