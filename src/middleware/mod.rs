//! Purser's gate (its authentication and access rules for other services) as axum middleware.
//!
//! 1. Create a [`GateState`], which defines the trusted token issuers.
//! 2. Pass the state to a function such as [`handle_ends_with`] or [`with_rules`] to get a
//!    [`Guard`], which defines who is allowed.
//! 3. Use the guard as the state of [`auth_middleware`]. Handlers behind the middleware can extract
//!    [`Authenticated`].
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
//! A rejected request gets a JSON response, `{"error": …, "message": …}`:
//!
//! | Status | `error` | When |
//! |---|---|---|
//! | 401 | `AuthRequired` | The request has no credential |
//! | 401 | `InvalidToken` | The token is expired, malformed or has an invalid signature |
//! | 403 | `AccessDenied` | The caller does not satisfy the rules |
//! | 500 | `ResolutionError` | The rules depend on a handle that cannot be resolved |
#![warn(missing_docs)]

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

/// A [`GateState`] combined with access rules. Use a guard as the state of [`auth_middleware`].
#[derive(Clone)]
pub struct Guard {
    state: GateState,
    demand: Arc<Demand>,
}

/// The caller's identity, which [`auth_middleware`] adds to the extensions of an allowed request.
#[derive(Clone, Debug)]
pub struct Authenticated {
    did: Option<String>,
    handle: Option<String>,
    username: Option<String>,
}

impl Authenticated {
    /// Returns the caller's DID, or `None` for a Purser account that has no DID.
    pub fn did(&self) -> Option<&str> {
        self.did.as_deref()
    }

    /// Returns the caller's verified handle, if a rule required looking it up. Otherwise, for a
    /// Purser session, returns the handle from the account's last sign-in, which is suitable for
    /// display but not for access decisions.
    pub fn handle(&self) -> Option<&str> {
        self.handle.as_deref()
    }

    /// Returns the username, if the caller has a Purser account.
    pub fn username(&self) -> Option<&str> {
        self.username.as_deref()
    }
}

/// Passes a request on only if its caller satisfies the guard's rules. Use this function with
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
