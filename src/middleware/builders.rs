//! Rules for the common cases, each in one call.

use super::AuthRules::{
    self, All, DidEquals, DidEqualsAny, HandleEndsWith, HandleEndsWithAny, ScopeEquals,
    ScopeEqualsAll, ScopeEqualsAny,
};
use super::{GateState, Guard};
use crate::policy::Demand;

/// For whoever meets any tree of rules.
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

/// For a handle that ends in these whole labels, such as `.example.com`.
pub fn handle_ends_with(suffix: impl Into<String>, state: &GateState) -> Guard {
    with_rules(HandleEndsWith(suffix.into()), state)
}

/// For a handle that ends in any of these.
pub fn handle_ends_with_any(
    suffixes: impl IntoIterator<Item: Into<String>>,
    state: &GateState,
) -> Guard {
    with_rules(HandleEndsWithAny(strings(suffixes)), state)
}

/// For one DID.
pub fn did_equals(did: impl Into<String>, state: &GateState) -> Guard {
    with_rules(DidEquals(did.into()), state)
}

/// For any of these DIDs.
pub fn did_equals_any(dids: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(DidEqualsAny(strings(dids)), state)
}

/// For whoever has this scope.
pub fn scope_equals(scope: impl Into<String>, state: &GateState) -> Guard {
    with_rules(ScopeEquals(scope.into()), state)
}

/// For whoever has at least one of these scopes.
pub fn scope_any(scopes: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(ScopeEqualsAny(strings(scopes)), state)
}

/// For whoever has all of these scopes.
pub fn scope_all(scopes: impl IntoIterator<Item: Into<String>>, state: &GateState) -> Guard {
    with_rules(ScopeEqualsAll(strings(scopes)), state)
}

/// For a handle that ends so, with this scope.
pub fn handle_ends_with_and_scope(
    suffix: impl Into<String>,
    scope: impl Into<String>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![HandleEndsWith(suffix.into()), ScopeEquals(scope.into())]), state)
}

/// For a handle that ends so, with all of these scopes.
pub fn handle_ends_with_and_scopes(
    suffix: impl Into<String>,
    scopes: impl IntoIterator<Item: Into<String>>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![HandleEndsWith(suffix.into()), ScopeEqualsAll(strings(scopes))]), state)
}

/// For one DID, with this scope.
pub fn did_with_scope(
    did: impl Into<String>,
    scope: impl Into<String>,
    state: &GateState,
) -> Guard {
    with_rules(All(vec![DidEquals(did.into()), ScopeEquals(scope.into())]), state)
}

/// For one DID, with all of these scopes.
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
