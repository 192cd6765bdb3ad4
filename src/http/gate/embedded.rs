//! The gate embedded in another axum service. It authenticates and authorizes a request with the
//! same code as the server.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::ConnectInfo;
use axum::http::Request;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use tokio_util::task::TaskTracker;

use super::ERRORS;
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::peer::{Client, Peer};
use crate::http::pipeline::route::Accepts;
use crate::http::pipeline::target::own_target;
use crate::http::pipeline::{cookies, credentials, guard};
use crate::platform::audit::Action;
use crate::policy::{Actor, Demands, Denial, Listener, Permit, Rule, can};
use crate::protocol::jwt::Presented;
use crate::types::random;

pub struct Embedded(Web);

impl Embedded {
    pub fn new(app: Arc<App>) -> Self {
        Self(Web::new(app, Listener::Public, TaskTracker::new(), Vec::new()))
    }

    pub async fn admit(&self, parts: &Parts, demands: Demands) -> Result<Permit<can::PassGate>> {
        let Self(web) = self;
        let request = Request::from_parts(parts.clone(), ());
        let peer = parts.extensions.get().map(|&ConnectInfo::<SocketAddr>(peer)| peer);
        let client = peer
            .map(|peer| Client::of(&request, Peer::plain(peer), &web.settings().trusted_proxies));
        let mut parts = request.into_parts().0;
        client.map(|client| parts.extensions.insert(client));

        let mut actor = Actor::Anonymous;
        let admitted = async {
            actor = credentials::authenticate(web, Accepts::Gate, &parts).await?;
            web.gate.admit(&actor, demands).await
        };
        admitted.await.inspect_err(|error| {
            guard::denial_entry(&actor, Action::GateCheck, error)
                .into_iter()
                .for_each(|it| web.audit().record_batched(it));
        })
    }
}

/// Returns the token in the `Authorization` header or the JWT cookie. For a standalone gate, which
/// has no database and so accepts only JWTs.
pub fn token_in(parts: &Parts) -> Result<Presented<'_>> {
    let target = own_target(parts);
    let in_cookie =
        || cookies::find_jwt(&parts.headers).map(|token| Presented { token, proof: None, target });
    let presented = credentials::presented(&parts.headers, target)?.or_else(in_cookie);
    Ok(presented.ok_or(Denial::from(Rule::NotSignedIn))?)
}

/// Renders an error in the gate's error format, and logs it if it is a server error.
pub fn refuse(error: Error) -> Response {
    let request_id = random::request_id();
    if error.code().status() >= 500 {
        tracing::error!(request_id, %error, "the gate cannot decide");
    }
    let mut response = error.into_response();
    ERRORS.render(&mut response, &request_id);
    response
}
