//! Shorthand functions that build a [`Guard`] for common access rules.

use super::AuthRules::{
    self, All, DidEquals, DidEqualsAny, HandleEndsWith, HandleEndsWithAny, ScopeEquals,
    ScopeEqualsAll, ScopeEqualsAny,
};
use super::{GateState, Guard};
use crate::policy::Demand;

/// Allows callers who satisfy `rules`, which may be any tree of [`AuthRules`].
///
/// ```
/// use purser::gate::{AuthRules, GateState, Guard, with_rules};
///
/// fn editors(state: &GateState) -> Guard {
///     let may_edit = AuthRules::Permits("corpus".into(), "update".into());
///     with_rules(AuthRules::All(vec![may_edit, AuthRules::TrustAtLeast(70)]), state)
/// }
/// ```
pub fn with_rules(rules: AuthRules, state: &GateState) -> Guard {
    let name = format!("gate:{rules}").chars().take(200).collect();
    Guard { state: state.clone(), demand: Demand::of(name, rules) }
}

/// Allows callers whose handle ends in `suffix`, such as `.example.com`. Only whole DNS labels
/// match.
pub fn handle_ends_with(suffix: impl Into<String>, state: &GateState) -> Guard {
    with_rules(HandleEndsWith(suffix.into()), state)
}

/// Allows callers whose handle ends in any of `suffixes`.
pub fn handle_ends_with_any(
    suffixes: impl IntoIterator<Item: Into<String>>,
    state: &GateState,
) -> Guard {
    with_rules(HandleEndsWithAny(strings(suffixes)), state)
}

/// Allows only the caller with this DID.
pub fn did_equals(did: impl Into<String>, state: &GateState) -> Guard {
    with_rules(DidEquals(did.into()), state)
}

/// Allows callers with any of these DIDs.
pub fn did_equals_any(dids: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(DidEqualsAny(strings(dids)), state)
}

/// Allows callers who have this scope.
pub fn scope_equals(scope: impl Into<String>, state: &GateState) -> Guard {
    with_rules(ScopeEquals(scope.into()), state)
}

/// Allows callers who have at least one of these scopes.
pub fn scope_any(scopes: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(ScopeEqualsAny(strings(scopes)), state)
}

/// Allows callers who have all of these scopes.
pub fn scope_all(scopes: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(ScopeEqualsAll(strings(scopes)), state)
}

/// Allows callers whose handle ends in `suffix` and who have `scope`.
pub fn handle_ends_with_and_scope(
    suffix: impl Into<String>,
    scope: impl Into<String>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![HandleEndsWith(suffix.into()), ScopeEquals(scope.into())]), state)
}

/// Allows callers whose handle ends in `suffix` and who have all of `scopes`.
pub fn handle_ends_with_and_scopes(
    suffix: impl Into<String>,
    scopes: impl IntoIterator<Item: Into<String>>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![HandleEndsWith(suffix.into()), ScopeEqualsAll(strings(scopes))]), state)
}

/// Allows only the caller with this DID, and only if the caller has `scope`.
pub fn did_with_scope(
    did: impl Into<String>,
    scope: impl Into<String>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![DidEquals(did.into()), ScopeEquals(scope.into())]), state)
}

/// Allows only the caller with this DID, and only if the caller has all of `scopes`.
pub fn did_with_scopes(
    did: impl Into<String>,
    scopes: impl IntoIterator<Item: Into<String>>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![DidEquals(did.into()), ScopeEqualsAll(strings(scopes))]), state)
}

fn strings(items: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    items.into_iter().map(Into::into).collect()
}
