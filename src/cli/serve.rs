//! `purser serve`

use std::convert::Infallible;
use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::Signal;
use tokio_util::sync::CancellationToken;

use super::host::Host;
use super::signals::{hangups, stop_on_signal};
use super::{first_login, logging};
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::Listeners;
use crate::platform::clock::SystemClock;
use crate::platform::config::{Settings, Source};
use crate::platform::context::IfNew;
use crate::platform::health::ProblemKind;
use crate::platform::store::ProcessKind;
use crate::policy::BootstrapFacts;

#[derive(Args)]
pub struct Serve {
    /// On the first start, create the account `admin` and show how to sign in
    #[arg(long)]
    init: bool,
    /// The public listener's addresses, comma-separated [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESSES")]
    listen: Option<String>,
    /// The private listener's addresses, comma-separated [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESSES")]
    admin_listen: Option<String>,
    /// The public listener's URL, as clients reach it [default: http://localhost:PORT]
    #[arg(long, value_name = "URL")]
    base_url: Option<String>,
}

impl Serve {
    pub async fn run(self, mut source: Source) -> Result<()> {
        source.flag("listen", self.listen.as_deref());
        source.flag("admin_listen", self.admin_listen.as_deref());
        source.flag("base_url", self.base_url.as_deref());
        let mut settings = Settings::read(source)?;
        let _log = logging::start(&settings);
        let file_limit_problem = fit_to_open_file_limit(&mut settings);
        let hangups = hangups()?;
        let if_new = if self.init || settings.bootstrap_secret.is_some() {
            IfNew::Create
        } else {
            IfNew::Refuse
        };
        if settings.store_is_absent() && if_new == IfNew::Refuse {
            return Err(no_admin());
        }
        if let Some(mark) = settings.moved_marker_path().filter(|mark| mark.exists()) {
            return Err(Error::setup(format!(
                "this installation has moved; to go back to it as it was then, remove {}",
                mark.display()
            )));
        }
        let stop = stop_on_signal(|| {
            tracing::info!("stopping once the requests in flight have finished")
        })?;
        let listeners = Listeners::bind(&mut settings)?;

        let app = App::open(settings, ProcessKind::Server, SystemClock::shared(), if_new).await?;
        let _data_dir_lock = lock_data_dir(&app.context.settings.data_dir)?;
        app.context.health.report(ProblemKind::FileLimitLow, file_limit_problem);
        let served = tokio::select! {
            served = self.serve(&app, listeners, &stop) => served,
            never = reload_on(hangups, &app) => match never {},
        };
        served.and(app.close().await)
    }

    async fn serve(
        &self,
        app: &Arc<App>,
        listeners: Listeners,
        stop: &CancellationToken,
    ) -> Result<()> {
        let settings = &app.context.settings;
        app.check_clock_at_startup().await?;
        self.ensure_admin(&Host(app.clone())).await?;
        app.prepare_to_serve().await?;

        let [listen, admin_listen] = [&settings.listen, &settings.admin_listen]
            .map(|bound| bound.iter().map(ToString::to_string).collect::<Vec<_>>().join(","));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), listen, admin_listen, "ready");

        // Background tasks stop after the listeners, because the last requests still need them.
        let drained = CancellationToken::new();
        let serving = async {
            listeners.serve(app.clone(), stop).await;
            drained.cancel();
        };
        tokio::join!(serving, app.work_in_background(&drained));
        tracing::info!("stopped");
        Ok(())
    }

    async fn ensure_admin(&self, host: &Host) -> Result<()> {
        let settings = &host.context.settings;
        if host.hold.is_bootstrapped().await? {
            Ok(())
        } else if self.init {
            let permit = host.permit(BootstrapFacts { knows_bootstrap_secret: false })?;
            match host.hold.init(&permit, |login| first_login::show(login, settings)).await {
                // Another node, started at the same time, created the admin first.
                Err(_) if host.hold.is_bootstrapped().await? => Ok(()),
                founded => founded,
            }
        } else if settings.bootstrap_secret.is_some() {
            tracing::warn!(
                "there is no admin yet; create one at {}/admin",
                settings.private_origin()
            );
            Ok(())
        } else {
            Err(no_admin())
        }
    }
}

/// Takes a shared lock on the data folder, so that `purser move` can detect a running server. On a
/// file system without locks, the server runs unlocked.
fn lock_data_dir(data_dir: &Path) -> Result<File> {
    let folder = File::open(data_dir)?;
    match folder.try_lock_shared() {
        Err(TryLockError::WouldBlock) => {
            Err(Error::setup(format!("{} is being moved", data_dir.display())))
        }
        _ => Ok(folder),
    }
}

/// Reloads the files that settings point to on each SIGHUP, without waiting for the next poll.
async fn reload_on(mut hangups: Signal, app: &App) -> Infallible {
    while hangups.recv().await.is_some() {
        match app.reload_files().await {
            Ok(()) => tracing::info!(
                "reloaded the certificates and secrets; other settings need a restart"
            ),
            Err(error) => tracing::error!(%error, "cannot reload"),
        }
    }
    std::future::pending().await
}

/// Raises the limit on open files, which is usually only 1,024. If the limit is still too low, lowers
/// the connection limit to fit, so that the database can always open its files, and returns a message.
fn fit_to_open_file_limit(settings: &mut Settings) -> Option<String> {
    /// The file descriptors kept for the database, the private listener and outbound requests.
    const OTHER_FILES: u64 = 128;
    /// A download needs a socket, and a file or a connection to the bucket.
    const FILES_PER_CONNECTION: u64 = 2;

    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
    let files = getrlimit(Resource::Nofile).current?;
    let (wanted, fitting) = (
        settings.max_connections as u64,
        (files - OTHER_FILES.min(files / 2)) / FILES_PER_CONNECTION,
    );
    (fitting < wanted).then(|| {
        settings.max_connections = fitting.max(1) as usize;
        let needed = wanted * FILES_PER_CONNECTION + OTHER_FILES;
        format!(
            "The process may open only {files} files, so http.max_connections is lowered to {fitting}. \
             Raise the hard limit on open files to {needed}."
        )
    })
}

fn no_admin() -> Error {
    Error::setup(
        "there is no admin yet: add --init to create one now, or set bootstrap_secret \
         (PURSER_BOOTSTRAP_SECRET) to create one in a browser",
    )
}
