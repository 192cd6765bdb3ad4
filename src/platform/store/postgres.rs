//! Connects to Postgres, directly or through PgBouncer, and only ever to a primary.

use sqlx::any::AnyConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::{AnyConnection, Connection, Executor, Row};

use super::pools::{self, CONNECT_TIMEOUT, Pools, ProcessKind};
use super::write_queue::WriteQueue;
use crate::error::{During, Error, Result};

struct PoolSizes {
    readers: u32,
    bulk_readers: u32,
    writers: u32,
    /// How many of the writers bulk work may use.
    bulk_writers: u32,
}

impl PoolSizes {
    const SERVER: Self = Self { readers: 5, bulk_readers: 2, writers: 7, bulk_writers: 4 };
    /// A command needs a second writer to record a new key while it holds a process lock.
    const COMMAND: Self = Self { readers: 1, bulk_readers: 1, writers: 2, bulk_writers: 2 };
    const WATCHERS: u32 = 1;

    const fn total(&self) -> u32 {
        self.readers + self.bulk_readers + self.writers + Self::WATCHERS
    }
}

const _: () = assert!(
    PoolSizes::SERVER.total() + PoolSizes::COMMAND.total() <= 20,
    "a server and a host command must fit in PgBouncer's default pool together"
);

const CONNECT: &str = "connect to the Postgres server in database_url";
const IS_STANDBY: &str = "SELECT pg_is_in_recovery()";
const IS_READ_ONLY: &str = "SELECT current_setting('transaction_read_only') = 'on'";

/// Fixes the startup message for a server or a pooler. See [`without_extra_float_digits`].
pub type Adapt = fn(AnyConnectOptions) -> sqlx::Result<AnyConnectOptions>;

pub async fn connect(url: &str, process: ProcessKind) -> Result<(Pools, Adapt)> {
    let given: AnyConnectOptions = url.parse()?;
    // Test with single connections, because a pool would retry silently and report only a timeout.
    let probed = tokio::time::timeout(CONNECT_TIMEOUT, probe(&given)).await;
    let adapt = probed.during(CONNECT)??;
    let options = adapt(given)?;
    // A pool keeps a connection for many minutes. One that reached a standby during a failover
    // would go on failing writes, or serving stale reads, long after the primary is back.
    let pool = |size, is_unusable: &'static str| {
        let checked = pools::of_size(size)
            .after_connect(move |connection, _| Box::pin(refuse_if(connection, is_unusable)));
        checked.connect_lazy_with(options.clone())
    };
    let sizes = match process {
        ProcessKind::Server => PoolSizes::SERVER,
        ProcessKind::Command => PoolSizes::COMMAND,
    };
    let pools = Pools {
        reader: pool(sizes.readers, IS_STANDBY),
        bulk_reader: pool(sizes.bulk_readers, IS_STANDBY),
        writer: pool(sizes.writers, IS_READ_ONLY),
        write_queue: WriteQueue::new(sizes.writers, sizes.bulk_writers),
        urgency: None,
        watcher: pool(PoolSizes::WATCHERS, IS_STANDBY),
    };
    Ok((pools, adapt))
}

/// Applies changed credentials to new connections. Refuses a different host, port or database name.
pub fn update_credentials(pools: &Pools, url: &str, adapt: Adapt) -> Result<()> {
    let new = adapt(url.parse()?)?;
    let location = |AnyConnectOptions { database_url: url, .. }: &AnyConnectOptions| {
        (url.host_str().map(str::to_owned), url.port(), url.path().to_owned())
    };
    if location(&new) != location(&pools.writer.connect_options()) {
        return Err(Error::setup("database_url now names another database, which takes a restart"));
    }
    for pool in pools.all() {
        pool.set_connect_options(new.clone());
    }
    Ok(())
}

async fn probe(given: &AnyConnectOptions) -> Result<Adapt> {
    let (adapt, connected): (Adapt, _) = match AnyConnection::connect_with(given).await {
        Err(error) if error.to_string().contains("extra_float_digits") => {
            let options = without_extra_float_digits(given.clone())?;
            (without_extra_float_digits, AnyConnection::connect_with(&options).await)
        }
        connected => (Ok, connected),
    };
    let mut first = connected.map_err(cannot_connect)?;
    refuse_if(&mut first, IS_READ_ONLY).await.during(CONNECT)?;
    let second = AnyConnection::connect_with(&adapt(given.clone())?).await;
    check_prepared_statements([first, second.map_err(cannot_connect)?]).await.map(|()| adapt)
}

fn cannot_connect(cause: sqlx::Error) -> Error {
    let is_about_tls =
        matches!(cause, sqlx::Error::Tls(_)) || cause.to_string().contains("certificate");
    let hint =
        " over verified TLS (add sslrootcert=FILE for your own authority, or sslmode=disable)";
    Error::setup(format!("cannot {CONNECT}{}", if is_about_tls { hint } else { "" }))
        .caused_by(cause)
}

async fn refuse_if(connection: &mut AnyConnection, is_unusable: &'static str) -> sqlx::Result<()> {
    match connection.fetch_one(is_unusable).await?.try_get(0)? {
        true => Err(sqlx::Error::Io(std::io::Error::other(
            "the server is a standby or is read-only; Purser needs the primary",
        ))),
        false => Ok(()),
    }
}

/// Fails behind a pooler in transaction mode, unless it tracks prepared statements. Such a pooler gives
/// both clients the same server connection, on which their statements' names then collide.
async fn check_prepared_statements(mut connections: [AnyConnection; 2]) -> Result<()> {
    for connection in &mut connections {
        sqlx::query("SELECT $1").bind(1_i64).execute(connection).await?;
    }
    for connection in connections {
        connection.close().await?;
    }
    Ok(())
}

/// Hides the startup parameter `extra_float_digits`, which PgBouncer refuses by default.
///
/// sqlx's `Any` driver always sends that parameter, and has no option to omit it. The startup
/// message is a list of NUL-terminated names and values, in which the database's name comes before
/// that parameter. PgBouncer stops reading at an empty name, so this appends the parameters that
/// matter, and then an empty name, to the database's name.
fn without_extra_float_digits(mut options: AnyConnectOptions) -> sqlx::Result<AnyConnectOptions> {
    let given = PgConnectOptions::try_from(&options)?;
    let mut database = format!("{}\0", given.get_database().unwrap_or(given.get_username()));
    for (name, value) in [
        ("client_encoding", Some("UTF8")),
        ("application_name", given.get_application_name()),
        ("options", given.get_options()),
    ] {
        database.extend(value.map(|value| format!("{name}\0{value}\0")));
    }
    options.database_url.query_pairs_mut().append_pair("dbname", &database);
    Ok(options)
}
