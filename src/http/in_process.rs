//! The admin API without a socket. A management command calls the same routes on the host as it does
//! over the network, so each command is written once.

use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Method, Request};
use serde_json::Value;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use super::pipeline::errors::Failure;
use super::pipeline::peer::{Client, Peer};
use super::router;
use crate::app::App;
use crate::error::{Error, Result};
use crate::policy::{Actor, Listener};

pub struct InProcess(Router);

impl InProcess {
    /// Includes the routes of disabled features, because a command may not have the server's settings.
    pub fn new(app: Arc<App>) -> Self {
        let routes = router::routes(Listener::Private);
        Self(router::build_from(routes, app, Listener::Private, TaskTracker::new()).1)
    }

    /// Returns the reply's JSON, which is `null` if the reply has no body.
    pub async fn call(
        &self,
        host: Actor,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value> {
        let body = body.map_or_else(Body::empty, |json| json.to_string().into());
        let mut request =
            Request::builder().method(method).uri(path).body(body).map_err(Error::internal)?;
        let client = Client::of(&request, Peer::plain((Ipv4Addr::LOCALHOST, 0).into()), &[]);
        request.extensions_mut().insert(client);
        request.extensions_mut().insert(host);
        let Ok(response) = self.0.clone().oneshot(request).await;
        if let Some(Failure(error)) = response.extensions().get() {
            return Err(error.repeated());
        }
        match to_bytes(response.into_body(), usize::MAX).await.map_err(Error::internal)? {
            bytes if bytes.is_empty() => Ok(Value::Null),
            bytes => serde_json::from_slice(&bytes).map_err(Error::internal),
        }
    }
}
