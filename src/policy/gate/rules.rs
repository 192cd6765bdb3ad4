//! The rules that an operator or a developer writes.

use std::fmt;

/// Who may pass. Rules nest freely, and an empty list lets nobody pass.
///
/// ```
/// use purser::gate::AuthRules::{All, Any, DidEquals, HandleEndsWith, ScopeEquals};
///
/// let rules = Any(vec![
///     DidEquals("did:web:admin.example.com".into()),
///     All(vec![HandleEndsWith(".mod.example.com".into()), ScopeEquals("account:email".into())]),
/// ]);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuthRules {
    /// Every one of these holds.
    All(Vec<AuthRules>),
    /// At least one of these holds.
    Any(Vec<AuthRules>),
    /// The caller has exactly this DID.
    DidEquals(String),
    /// The caller has one of these DIDs.
    DidEqualsAny(Vec<String>),
    /// The caller's verified handle ends in these whole labels, in any letter case.
    /// `.example.com` is any handle under that domain, and `example.com` is also the domain itself.
    HandleEndsWith(String),
    /// The same, for any of several.
    HandleEndsWithAny(Vec<String>),
    /// The caller has exactly this scope. A `*` in it is no wildcard.
    ScopeEquals(String),
    /// The caller has at least one of these scopes.
    ScopeEqualsAny(Vec<String>),
    /// The caller has all of these scopes.
    ScopeEqualsAll(Vec<String>),
    /// Purser or a trusted issuer vouches for the caller. A DID that signs for itself is not
    /// enough, since anyone can make one.
    SignedIn,
    /// The caller is the hold's captain, or is crew and not barred.
    Crew,
    /// The caller holds this role of the policy, or one that inherits it. If the policy has no such
    /// role, `user`, `auditor` and `admin` are an account's own.
    Role(String),
    /// One of the caller's roles may do this: an object, and then an action.
    Permits(String, String),
    /// The request's trust score, from 0 to 100, is at least this.
    TrustAtLeast(u8),
}

impl AuthRules {
    /// Every rule in it that holds no others.
    pub(crate) fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::All(rules) | Self::Any(rules) => rules.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub(crate) fn asks_for_a_handle(&self) -> bool {
        let is_about_one =
            |leaf| matches!(leaf, &Self::HandleEndsWith(_) | &Self::HandleEndsWithAny(_));
        self.leaves().into_iter().any(is_about_one)
    }
}

/// By the names that the settings file has for them.
impl fmt::Display for AuthRules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |rules: &[Self]| rules.iter().map(Self::to_string).collect::<Vec<_>>().join(", ");
        match self {
            Self::All(rules) => write!(f, "all({})", list(rules)),
            Self::Any(rules) => write!(f, "any({})", list(rules)),
            Self::DidEquals(did) => write!(f, "did_equals {did}"),
            Self::DidEqualsAny(dids) => write!(f, "did_equals_any {}", dids.join(" ")),
            Self::HandleEndsWith(suffix) => write!(f, "handle_ends_with {suffix}"),
            Self::HandleEndsWithAny(all) => write!(f, "handle_ends_with_any {}", all.join(" ")),
            Self::ScopeEquals(scope) => write!(f, "scope_equals {scope}"),
            Self::ScopeEqualsAny(scopes) => write!(f, "scope_equals_any {}", scopes.join(" ")),
            Self::ScopeEqualsAll(scopes) => write!(f, "scope_equals_all {}", scopes.join(" ")),
            Self::SignedIn => f.write_str("signed_in"),
            Self::Crew => f.write_str("crew"),
            Self::Role(role) => write!(f, "role {role}"),
            Self::Permits(object, action) => write!(f, "permits {object} {action}"),
            Self::TrustAtLeast(score) => write!(f, "trust_at_least {score}"),
        }
    }
}

/// `handle` is in lower case.
pub(super) fn ends_with_labels(handle: &str, suffix: &str) -> bool {
    let suffix = suffix.trim().trim_start_matches('*').to_ascii_lowercase();
    let Some(before) = handle.strip_suffix(&suffix).filter(|_| !suffix.is_empty()) else {
        return false;
    };
    suffix.starts_with('.') || before.is_empty() || before.ends_with('.')
}
