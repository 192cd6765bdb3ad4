//! Host commands: they open the store directly, whether or not a server is running.

pub mod gc;
pub mod import;
pub mod jwt;
pub mod maintenance;

use std::sync::Arc;

use reqwest::Method;
use serde_json::Value;

use super::terminal::note;
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::InProcess;
use crate::platform::clock::SystemClock;
use crate::platform::config::{Settings, Source};
use crate::platform::context::IfNew;
use crate::platform::store::ProcessKind;
use crate::policy::{
    Ability, AccountFacts, Actor, HoldFacts, HostAccess, Listener, Permit, Sealable, Sealed,
    authorize,
};
use crate::types::Username;

/// The key for constructing `Actor::Host`. Only host commands have it.
pub struct HostKey(());

impl Sealable for HostAccess {
    type Key = HostKey;
}

fn host_actor() -> Actor {
    Actor::Host(Sealed::new(HostAccess, HostKey(())))
}

/// The services, called as `Actor::Host`: an operator who can read the data folder.
pub struct Host(pub Arc<App>);

impl std::ops::Deref for Host {
    type Target = App;

    fn deref(&self) -> &App {
        &self.0
    }
}

impl Host {
    pub async fn run(
        source: Source,
        if_new: IfNew,
        work: impl AsyncFnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        let mut settings = Settings::read(source)?;
        if settings.store_is_absent() && if_new == IfNew::Refuse {
            return Err(Error::setup(format!(
                "there is no store in {}; give the server's --data-dir or --config, or make one with \
                 `purser serve --init`",
                settings.data_dir.display()
            )));
        }
        settings.adopt_served_origin();
        settings.ambiguous.iter().for_each(|message| note(format!("warning: {message}")));
        let host =
            Self(App::open(settings, ProcessKind::Command, SystemClock::shared(), if_new).await?);
        if host.context.is_new {
            let data_dir = std::path::absolute(&host.context.settings.data_dir)?;
            note(format!(
                "created a new installation in {}. If you meant an existing one, delete this one, and give \
                 the server's --data-dir or --config",
                data_dir.display()
            ));
        }
        let result = work(&host).await;
        // Only warn: the command's change is committed, and the server will seal the audit entries.
        if let Err(error) = host.close().await {
            note(format!("warning: the audit log was not sealed: {error}"));
        }
        result
    }

    pub fn permit<A: Ability>(&self, facts: A::Facts) -> Result<Permit<A>> {
        Ok(authorize(&host_actor(), facts, self.context.now())?)
    }

    pub async fn call(
        &self,
        api: &InProcess,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value> {
        api.call(host_actor(), method, path, body).await
    }

    async fn permit_on_hold<A: Ability<Facts = HoldFacts>>(&self) -> Result<Permit<A>> {
        self.hold.authorize_on_hold(&host_actor(), Listener::Private).await
    }

    pub async fn permit_on<A: Ability<Facts = AccountFacts>>(
        &self,
        name: &Username,
    ) -> Result<Permit<A>> {
        self.permit(AccountFacts { account_id: self.identity.find(name).await?.id })
    }
}
