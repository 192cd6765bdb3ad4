//! Gives each test its own database on the Postgres server that `TEST_POSTGRES_URL` names.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::sync::OnceCell;
use url::Url;

/// `Drop` cannot await, so the next test drops these. Keeping every database until the end of the
/// suite would write about 10 GB to disk.
static UNUSED: Mutex<Vec<String>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
pub enum Schema {
    Empty,
    /// Copied from a template, which takes less than half as long as running the migrations.
    Migrated,
}

pub struct Database {
    name: String,
    pub url: Url,
}

impl Database {
    /// Returns `None` if the suite runs on SQLite.
    pub async fn create(schema: Schema) -> Option<Self> {
        let server = std::env::var("TEST_POSTGRES_URL").ok()?.parse().unwrap();
        let template = match schema {
            Schema::Empty => EMPTY_TEMPLATE,
            Schema::Migrated => migrated_template(&server).await,
        };
        Some(Self::copy(&server, template).await)
    }

    async fn copy(server: &Url, template: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("purser_{}_{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
        let unused = std::mem::take(&mut *UNUSED.lock().unwrap());
        let drops = unused.iter().map(|name| format!("DROP DATABASE {name} WITH (FORCE)"));
        let mut connection = PgConnection::connect(server.as_str()).await.unwrap();
        for statement in drops.chain([format!("CREATE DATABASE {name} TEMPLATE {template}")]) {
            sqlx::raw_sql(AssertSqlSafe(statement)).execute(&mut connection).await.unwrap();
        }
        let mut url = server.clone();
        url.set_path(&name);
        Self { name, url }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        UNUSED.lock().unwrap().push(std::mem::take(&mut self.name));
    }
}

const EMPTY_TEMPLATE: &str = "template1";

async fn migrated_template(server: &Url) -> &'static str {
    static TEMPLATE: OnceCell<Database> = OnceCell::const_new();
    let template = TEMPLATE.get_or_init(async || {
        let database = Database::copy(server, EMPTY_TEMPLATE).await;
        purser::testing::migrate(database.url.as_str()).await.unwrap();
        database
    });
    &template.await.name
}
