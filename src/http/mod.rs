//! The two listeners. A request passes [`edge`], then its route's [`guard`], then a handler.

mod admin;
mod dashboard;
mod downloads;
pub mod gate;
pub mod oci;
mod pages;
pub mod pipeline;
mod portal;
mod server;
mod v1;
mod viewer;
mod xrpc;

use std::ops::Deref;
use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use tokio_util::task::TaskTracker;
use tower_http::catch_panic::CatchPanicLayer;

use self::pipeline::load::Load;
use self::pipeline::rate_limit::RateLimiter;
use self::pipeline::route::{Feature, Route};
pub use self::server::Listeners;
use crate::app::App;
use crate::error::{Code, Error};
use crate::policy::Listener;

/// The route table. The routers, the OpenAPI documents and the denial test all come from it.
pub fn routes(listener: Listener) -> Vec<Route> {
    let groups = match listener {
        Listener::Public => {
            vec![
                v1::routes(),
                oci::routes(),
                viewer::routes(),
                portal::routes(),
                xrpc::routes(),
                gate::routes(),
            ]
        }
        Listener::Private => {
            vec![admin::routes(), v1::hold::routes("/admin/api"), dashboard::routes()]
        }
    };
    groups.into_iter().flatten().collect()
}

/// What the handlers of one listener share.
#[derive(Clone)]
pub struct Web(Arc<Shared>);

struct Shared {
    app: Arc<App>,
    listener: Listener,
    limiter: RateLimiter,
    load: Load,
    subscribers: xrpc::Subscribers,
    /// Connections and changes under way, which a shutdown waits for.
    tasks: TaskTracker,
}

impl Deref for Web {
    type Target = App;

    fn deref(&self) -> &App {
        &self.0.app
    }
}

impl Web {
    fn new(app: Arc<App>, listener: Listener, tasks: TaskTracker) -> Self {
        let (limiter, load) = (RateLimiter::new(&app.context), Load::new(&app.context.settings));
        Self(Arc::new(Shared {
            app,
            listener,
            limiter,
            load,
            subscribers: Default::default(),
            tasks,
        }))
    }

    fn listener(&self) -> Listener {
        self.0.listener
    }

    fn limiter(&self) -> &RateLimiter {
        &self.0.limiter
    }

    fn tasks(&self) -> &TaskTracker {
        &self.0.tasks
    }

    /// Its part of the table, without what the settings leave off.
    fn routes(&self) -> impl Iterator<Item = Route> + use<> {
        let settings = &self.context.settings;
        let (has_atproto, has_break_glass) =
            (settings.atproto.is_some(), settings.break_glass.is_some());
        routes(self.listener()).into_iter().filter(move |route| match route.spec.needs {
            Some(Feature::Atproto) => has_atproto,
            Some(Feature::BreakGlass) => has_break_glass,
            None => true,
        })
    }

    fn router(&self) -> Router {
        let mut router = Router::new();
        for Route { spec, handler } in self.routes() {
            let spec = Arc::new(spec);
            let guard = from_fn_with_state((self.clone(), spec.clone()), pipeline::guard::guard);
            router = router.route(&spec.path, handler.route_layer(guard));
        }
        let panicked = |_| axum::response::IntoResponse::into_response(Error::internal("a panic"));
        router
            .fallback(async || Error::not_found("route"))
            .method_not_allowed_fallback(async || {
                Error::new(Code::MethodNotAllowed, "this route does not take that method")
            })
            .layer(CatchPanicLayer::custom(panicked))
            .with_state(self.clone())
    }
}
