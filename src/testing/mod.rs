//! Hooks for the integration tests: a server with a manually advanced clock, and the route table.
//! Built only with the `testing` feature. Not part of the public interface.

mod parsers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::parsers::parse_everything;
use crate::app::App;
pub use crate::http::pipeline::route::Accepts;
use crate::http::pipeline::route::Feature;
use crate::http::{self, Listeners, router};
use crate::platform::clock::{Clock, SystemClock, TimeSource};
use crate::platform::config::{Settings, Source};
use crate::platform::context::IfNew;
use crate::platform::jobs::Lane;
use crate::platform::store::{ProcessKind, Store};
use crate::policy::{Listener, RolePolicy};
use crate::types::Timestamp;

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Starts at the real time, so that host commands in other processes agree with it. It then moves
/// only when a test advances it.
struct ManualClock {
    start: Timestamp,
    elapsed_millis: AtomicU64,
    /// How far the calendar time is ahead of the monotonic time.
    error_millis: AtomicU64,
}

impl TimeSource for ManualClock {
    fn system_time(&self) -> Timestamp {
        self.start + self.monotonic() + Duration::from_millis(self.error_millis.load(SeqCst))
    }

    fn monotonic(&self) -> Duration {
        Duration::from_millis(self.elapsed_millis.load(SeqCst))
    }
}

/// A server with real sockets and a real database. Background work runs only when a test calls for it.
pub struct Server {
    pub public: SocketAddr,
    pub private: SocketAddr,
    app: Arc<App>,
    clock: Arc<ManualClock>,
    stop: CancellationToken,
    serving: JoinHandle<()>,
    /// Without this, a test that starts many servers would exhaust Postgres's connections.
    _stop_on_drop: DropGuard,
}

impl Server {
    pub async fn start(environment: Vec<(String, String)>) -> Result<Self> {
        let mut source = Source::default();
        if let Some((_, path)) = environment.iter().find(|(name, _)| name == "PURSER_CONFIG") {
            source.file(path.as_ref())?;
        }
        source.environment(environment);
        let mut settings = Settings::read(source)?;
        // The suite hashes thousands of passwords. Tests that run the real binary pay the real cost.
        settings.password_memory_kib = argon2::Params::MIN_M_COST;
        let listeners = Listeners::bind(&mut settings)?;
        let first = |addresses: &[SocketAddr]| addresses.first().copied().ok_or("no address");
        let (public, private) = (first(&settings.listen)?, first(&settings.admin_listen)?);

        let start = SystemClock::shared().now();
        let clock =
            Arc::new(ManualClock { start, elapsed_millis: 0.into(), error_millis: 0.into() });
        let app =
            App::open(settings, ProcessKind::Server, Clock::new(clock.clone()), IfNew::Create)
                .await?;
        app.prepare_to_serve().await?;
        let stop = CancellationToken::new();
        let serving = tokio::spawn({
            let (app, stop) = (app.clone(), stop.clone());
            async move { listeners.serve(app, &stop).await }
        });
        let _stop_on_drop = stop.clone().drop_guard();
        Ok(Self { public, private, app, clock, stop, serving, _stop_on_drop })
    }

    pub fn unix_seconds(&self) -> u64 {
        self.app.context.now().seconds().unsigned_abs()
    }

    /// Returns the time `duration` from now, in RFC 3339 format.
    pub fn time_in(&self, duration: Duration) -> String {
        (self.app.context.now() + duration).to_string()
    }

    pub fn advance(&self, duration: Duration) {
        self.clock.elapsed_millis.fetch_add(duration.as_millis() as u64, SeqCst);
    }

    /// Sets the system's clock ahead of the true time, as a bad time server would.
    pub fn set_clock_error(&self, ahead: Duration) {
        self.clock.error_millis.store(ahead.as_millis() as u64, SeqCst);
    }

    pub async fn check_health(&self) -> Result {
        self.app.check_clock().await?;
        self.app.check_disks().await?;
        Ok(self.app.check_stored_files().await?)
    }

    pub async fn confirm_caches(&self) -> Result {
        self.app.context.keys.refresh(&self.app.context.store).await?;
        Ok(self.app.context.store.confirm_caches().await?)
    }

    pub async fn catch_up_audit(&self) -> Result {
        Ok(self.app.context.audit.catch_up().await?)
    }

    pub async fn record_pulls(&self) -> Result {
        Ok(self.app.registry.record_pulls().await?)
    }

    pub async fn run_jobs(&self) -> Result {
        self.app.remove_abandoned_uploads().await?;
        self.app.run_timers().await?;
        let worker = self.app.worker(&self.stop);
        for &lane in Lane::ALL {
            for runner in worker.runners(lane) {
                worker.run_due(runner).await?;
            }
        }
        Ok(())
    }

    /// Lists the kinds of job that this server has handlers for.
    pub fn job_kinds(&self) -> Vec<&'static str> {
        self.app.worker(&self.stop).kinds()
    }

    /// Runs the publishing job once without claiming it, like a slow node whose lease has expired.
    pub async fn publish(&self, did: &str) -> Result {
        Ok(self.app.publish_records(did.parse()?).await.map(drop)?)
    }

    /// Runs SQL directly, without invalidating the server's caches.
    pub async fn execute(&self, sql: &str) -> Result {
        let mut tx = self.app.context.store.begin().await?;
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(tx.db()).await?;
        Ok(tx.commit().await?)
    }

    /// Holds a named database lock until the returned value is dropped.
    pub async fn lock(&self, name: &str) -> Result<impl Send + use<>> {
        let mut tx = self.app.context.store.begin().await?;
        tx.lock(name).await?;
        Ok(tx)
    }

    pub async fn count(&self, table: &str) -> Result<i64> {
        let sql = sqlx::AssertSqlSafe(format!("SELECT count(*) FROM {table}"));
        Ok(sqlx::query_scalar(sql).fetch_one(self.app.context.store.reader()).await?)
    }

    pub async fn stop(self) -> Result {
        self.stop.cancel();
        self.serving.await?;
        Ok(self.app.close().await?)
    }
}

/// Creates the schema in an empty database, without keys or accounts.
pub async fn migrate(database_url: &str) -> Result {
    Store::open(&database_url.parse()?, ProcessKind::Command, SystemClock::shared())
        .await?
        .close()
        .await;
    Ok(())
}

#[derive(Clone, Debug)]
pub struct Route {
    pub method: String,
    pub path: String,
    pub private: bool,
    pub is_page: bool,
    pub needs_atproto: bool,
    pub needs_break_glass: bool,
    pub needs_evidence: bool,
    pub needs_registry: bool,
    pub accepts: Accepts,
    pub requires_step_up: bool,
    pub action: Option<&'static str>,
    pub status: u16,
}

pub fn routes() -> Vec<Route> {
    let of = |listener| {
        router::routes(listener).into_iter().map(
            move |http::pipeline::route::Route { spec, .. }| Route {
                requires_step_up: spec.requires_step_up(listener),
                method: spec.method.to_string(),
                path: spec.path,
                private: listener == Listener::Private,
                is_page: spec.is_page,
                needs_atproto: spec.needs.contains(&Feature::Atproto),
                needs_break_glass: spec.needs.contains(&Feature::BreakGlass),
                needs_evidence: spec.needs.contains(&Feature::Evidence),
                needs_registry: spec.needs.contains(&Feature::Registry),
                accepts: spec.accepts,
                action: spec.action.map(|action| action.name()),
                status: spec.status,
            },
        )
    };
    of(Listener::Public).chain(of(Listener::Private)).collect()
}

/// Returns a function that decides, under a gate role policy, whether a role may perform an action on an
/// object. The `roles` benchmark times that function.
pub fn role_decider(policy: &str) -> Result<impl Fn(&str, &str, &str) -> bool + use<>> {
    let policy = RolePolicy::read(policy, None).map_err(|fault| format!("{fault:?}"))?;
    Ok(move |role: &str, object: &str, action: &str| {
        policy.permit(policy.get(role).as_slice(), object, action)
    })
}
