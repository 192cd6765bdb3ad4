//! The route table, and the router that each listener builds from it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::on;
use futures_util::{FutureExt, TryFutureExt};
use tokio_util::task::TaskTracker;

use super::pipeline::Web;
use super::pipeline::guard::guard;
use super::pipeline::route::{Feature, Route};
use super::surface::Surface;
use super::{admin, dashboard, gate, oci, portal, v1, viewer, xrpc};
use crate::app::App;
use crate::error::{Code, Error};
use crate::policy::Listener;

/// Returns every route that the listener can have, including the routes of disabled features.
pub fn routes(listener: Listener) -> Vec<Route> {
    let surfaces = match listener {
        Listener::Public => vec![
            v1::routes(),
            Feature::Registry.routes(oci::routes()),
            viewer::routes(),
            portal::routes(),
            xrpc::routes(),
            gate::routes(),
        ],
        Listener::Private => {
            vec![admin::routes(), v1::management_routes("/admin/api"), dashboard::routes()]
        }
    };
    let with_surface = |mut route: Route| {
        let surface = Surface::of(listener, &route.spec.path, "");
        (route.spec.errors, route.spec.priority) = (surface.error_format(), surface.priority());
        route
    };
    surfaces.into_iter().flatten().map(with_surface).collect()
}

/// Builds a listener's shared state and its router.
pub(super) fn build(app: Arc<App>, listener: Listener, tasks: TaskTracker) -> (Web, Router) {
    let mut enabled = routes(listener);
    enabled.retain(|it| it.spec.is_enabled(&app.context.settings));
    build_from(enabled, app, listener, tasks)
}

pub(super) fn build_from(
    routes: Vec<Route>,
    app: Arc<App>,
    listener: Listener,
    tasks: TaskTracker,
) -> (Web, Router) {
    let (specs, handlers): (Vec<_>, Vec<_>) =
        routes.into_iter().map(|it| (Arc::new(it.spec), it.handler)).unzip();
    let web = Web::new(app, listener, tasks, specs.clone());

    let mut router = Router::new();
    for (spec, handler) in specs.into_iter().zip(handlers) {
        let (path, method) = (spec.path.clone(), handler.method);
        let web = web.clone();
        let guarded = move |request: Request| catch_panic(guard(web, spec, handler, request));
        router = router.route(&path, on(method, guarded));
    }
    let router = router
        .fallback(async || Error::not_found("route"))
        .method_not_allowed_fallback(async || {
            Error::new(Code::MethodNotAllowed, "this route does not take that method")
        })
        // Without this call, axum converts the handler to a service again for every request.
        .with_state(());
    (web, router)
}

/// Turns a panic into a 500 response, instead of a closed connection.
fn catch_panic(handling: impl Future<Output = Response>) -> impl Future<Output = Response> {
    AssertUnwindSafe(handling)
        .catch_unwind()
        .unwrap_or_else(|_| Error::internal("a panic").into_response())
}

#[cfg(test)]
mod tests {
    use axum::response::Response;

    use super::catch_panic;

    #[tokio::test]
    async fn a_panic_becomes_a_500_and_other_responses_pass_through() {
        let panicking = async { std::panic::resume_unwind(Box::new(())) };
        assert_eq!(catch_panic(panicking).await.status(), 500);
        assert_eq!(catch_panic(async { Response::default() }).await.status(), 200);
    }
}
