//! `purser serve`

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use super::host::Host;
use super::signals::stop_on_signal;
use super::{first_login, logging};
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::Listeners;
use crate::platform::clock::SystemClock;
use crate::platform::config::{Settings, Source};
use crate::platform::context::IfNew;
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
        raise_open_file_limit();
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
        let listeners = Listeners::bind(&mut settings).await?;

        let app = App::open(settings, SystemClock::shared(), if_new).await?;
        let _data_dir_lock = lock_data_dir(&app.context.settings.data_dir)?;
        let served = self.serve(&app, listeners, &stop).await;
        served.and(app.close().await)
    }

    async fn serve(
        &self,
        app: &Arc<App>,
        listeners: Listeners,
        stop: &CancellationToken,
    ) -> Result<()> {
        let settings = &app.context.settings;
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

/// Each download needs two file descriptors (a socket and a file), and the usual soft limit is only
/// 1,024.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}

fn no_admin() -> Error {
    Error::setup(
        "there is no admin yet: add --init to create one now, or set bootstrap_secret \
         (PURSER_BOOTSTRAP_SECRET) to create one in a browser",
    )
}
