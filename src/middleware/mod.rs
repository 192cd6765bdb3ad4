//! Purser's gate as axum middleware.
//!
//! Make a [`GateState`], which knows whose tokens to believe. Give it to a builder, which says who
//! may pass, and give that to [`auth_middleware`]. Handlers behind it can extract [`Authenticated`].
//!
//! ```
//! use axum::middleware::from_fn_with_state;
//! use axum::routing::get;
//! use axum::{Extension, Router};
//! use purser::gate::{Authenticated, GateState, auth_middleware, handle_ends_with};
//!
//! # fn app(secret: &str) -> Result<Router, purser::gate::SetupError> {
//! let state = GateState::builder().hs256_secret(secret).build()?;
//! let moderators = from_fn_with_state(handle_ends_with(".mod.example.com", &state), auth_middleware);
//!
//! async fn reports(Extension(caller): Extension<Authenticated>) -> String {
//!     format!("Reports for {}", caller.handle().unwrap_or_default())
//! }
//!
//! Ok(Router::new().route("/reports", get(reports)).route_layer(moderators))
//! # }
//! ```
//!
//! A refusal is JSON, `{"error": …, "message": …}`:
//!
//! | Status | `error` | When |
//! |---|---|---|
//! | 401 | `AuthRequired` | There is no credential |
//! | 401 | `InvalidToken` | It is expired, malformed or badly signed |
//! | 403 | `AccessDenied` | The rules say no |
//! | 500 | `ResolutionError` | The rules depend on a handle that cannot be resolved |
#![warn(missing_docs)]

mod alone;
mod builders;
mod state;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;

pub use self::builders::{
    did_equals, did_equals_any, did_with_scope, did_with_scopes, handle_ends_with,
    handle_ends_with_and_scope, handle_ends_with_and_scopes, handle_ends_with_any, scope_all,
    scope_any, scope_equals, with_rules,
};
pub use self::state::{GateBuilder, GateState, SetupError};
use crate::http::gate::refuse;
pub use crate::policy::AuthRules;
use crate::policy::Demand;

/// A [`GateState`] with its rules: the state for [`auth_middleware`].
#[derive(Clone)]
pub struct Guard {
    state: GateState,
    demand: Arc<Demand>,
}

/// Who passed. It is in the request's extensions.
#[derive(Clone, Debug)]
pub struct Authenticated {
    did: Option<String>,
    handle: Option<String>,
    username: Option<String>,
}

impl Authenticated {
    /// `None` for a Purser account that has no DID.
    pub fn did(&self) -> Option<&str> {
        self.did.as_deref()
    }

    /// The verified handle, if a rule needed it. For a Purser session it is otherwise that of the
    /// account's last sign-in, which is good for showing and not for deciding.
    pub fn handle(&self) -> Option<&str> {
        self.handle.as_deref()
    }

    /// The Purser account's name, if there is one.
    pub fn username(&self) -> Option<&str> {
        self.username.as_deref()
    }
}

/// Lets a request through only if its caller meets the rules. It is for
/// [`from_fn_with_state`](axum::middleware::from_fn_with_state).
pub async fn auth_middleware(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let permit = match guard.state.admit(&parts, Ok(vec![guard.demand])).await {
        Ok(permit) => permit,
        Err(error) => return refuse(error),
    };
    parts.extensions.insert(Authenticated {
        did: permit.actor().did().map(ToString::to_string),
        handle: permit.handle().map(ToString::to_string),
        username: permit.actor().named_account().map(|(_, name)| name.to_string()),
    });
    next.run(Request::from_parts(parts, body)).await
}
