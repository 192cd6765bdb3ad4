//! The state that all handlers of one listener share.

use std::ops::Deref;
use std::sync::Arc;

use tokio_util::task::TaskTracker;

use super::load::Load;
use super::rate_limit::RateLimiter;
use super::route::Spec;
use super::submissions::Submissions;
use super::websockets::WebSockets;
use crate::app::{App, Services};
use crate::error::Result;
use crate::platform::audit::Audit;
use crate::platform::clock::SharedClock;
use crate::platform::config::Settings;
use crate::platform::context::Context;
use crate::platform::metrics::Metrics;
use crate::policy::Listener;
use crate::types::Timestamp;

/// Dereferences to the services. Only the pipeline can reach the database and the keys through it.
#[derive(Clone)]
pub struct Web(Arc<Shared>);

struct Shared {
    app: Arc<App>,
    listener: Listener,
    specs: Vec<Arc<Spec>>,
    limiter: RateLimiter,
    load: Load,
    websockets: WebSockets,
    submissions: Submissions,
    tasks: TaskTracker,
}

impl Deref for Web {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.0.app.services
    }
}

impl Web {
    pub fn new(
        app: Arc<App>,
        listener: Listener,
        tasks: TaskTracker,
        specs: Vec<Arc<Spec>>,
    ) -> Self {
        let (limiter, load) = (RateLimiter::new(&app.context), Load::new(&app.context.settings));
        let (websockets, submissions) = (WebSockets::default(), Submissions::default());
        Self(Arc::new(Shared {
            app,
            listener,
            specs,
            limiter,
            load,
            websockets,
            submissions,
            tasks,
        }))
    }

    pub fn listener(&self) -> Listener {
        self.0.listener
    }

    pub fn settings(&self) -> &Settings {
        &self.context().settings
    }

    pub fn now(&self) -> Timestamp {
        self.context().now()
    }

    pub fn clock(&self) -> &SharedClock {
        &self.context().clock
    }

    pub fn audit(&self) -> &Audit {
        &self.context().audit
    }

    pub fn metrics(&self) -> &Metrics {
        &self.context().metrics
    }

    pub fn limiter(&self) -> &RateLimiter {
        &self.0.limiter
    }

    pub fn websockets(&self) -> &WebSockets {
        &self.0.websockets
    }

    /// Tracks the connections and changes in progress, which a shutdown waits for.
    pub fn tasks(&self) -> &TaskTracker {
        &self.0.tasks
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.0.app.check_ready().await
    }

    pub(super) fn context(&self) -> &Context {
        &self.0.app.context
    }

    pub(super) fn submissions(&self) -> &Submissions {
        &self.0.submissions
    }

    pub(super) fn load(&self) -> &Load {
        &self.0.load
    }

    /// The specs of the listener's enabled routes.
    pub(super) fn specs(&self) -> &[Arc<Spec>] {
        &self.0.specs
    }
}
