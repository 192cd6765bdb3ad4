//! The gate's access rules, which operators write in the settings file and developers build in
//! code.

use std::fmt;

use crate::policy::TeamRole;
use crate::types::{Invalid, TeamName};

/// A condition that a caller must satisfy to pass the gate. Rules can be nested to any depth. A
/// rule with an empty list allows nobody.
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
    /// The caller satisfies all of these rules.
    All(Vec<AuthRules>),
    /// The caller satisfies at least one of these rules.
    Any(Vec<AuthRules>),
    /// The caller has exactly this DID.
    DidEquals(String),
    /// The caller has one of these DIDs.
    DidEqualsAny(Vec<String>),
    /// The caller's verified handle ends in this suffix, compared by whole DNS labels and ignoring
    /// case. `.example.com` matches any handle under that domain, and `example.com` also matches
    /// the domain itself.
    HandleEndsWith(String),
    /// The caller's verified handle ends in any of these suffixes, compared as in
    /// [`HandleEndsWith`](Self::HandleEndsWith).
    HandleEndsWithAny(Vec<String>),
    /// The caller has exactly this scope. `*` is not treated as a wildcard.
    ScopeEquals(String),
    /// The caller has at least one of these scopes.
    ScopeEqualsAny(Vec<String>),
    /// The caller has all of these scopes.
    ScopeEqualsAll(Vec<String>),
    /// Purser or a trusted issuer authenticated the caller. A token signed only by the caller's own
    /// DID is not enough, because anyone can create a DID.
    SignedIn,
    /// The caller is the captain (owner) of the hold (this registry installation), or is a crew
    /// member who is not barred.
    Crew,
    /// The caller is in this team, and is not barred. `payments` accepts any role in the team, and
    /// `payments:member` accepts that role or a higher one.
    Team(String),
    /// The caller has this role from the policy file, or a role that inherits it. If the policy
    /// file does not define the role, `user`, `auditor` and `admin` match the built-in account
    /// role.
    Role(String),
    /// One of the caller's roles has this permission, given as `(object, action)`.
    Permits(String, String),
    /// The request's trust score, from 0 to 100, is at least this.
    TrustAtLeast(u8),
}

impl AuthRules {
    /// Returns all the rules in this tree other than the `All` and `Any` combinators.
    pub(crate) fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::All(rules) | Self::Any(rules) => rules.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub(crate) fn asks_for_a_standing(&self) -> bool {
        self.leaves().into_iter().any(|leaf| matches!(leaf, Self::Crew | Self::Team(_)))
    }

    pub(crate) fn asks_for_a_handle(&self) -> bool {
        let is_handle_rule =
            |leaf| matches!(leaf, &Self::HandleEndsWith(_) | &Self::HandleEndsWithAny(_));
        self.leaves().into_iter().any(is_handle_rule)
    }
}

/// Formats rules with the names that the settings file uses.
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
            Self::Team(team) => write!(f, "team {team}"),
            Self::Role(role) => write!(f, "role {role}"),
            Self::Permits(object, action) => write!(f, "permits {object} {action}"),
            Self::TrustAtLeast(score) => write!(f, "trust_at_least {score}"),
        }
    }
}

/// Parses the argument of [`AuthRules::Team`].
pub fn team_and_role(text: &str) -> Result<(TeamName, TeamRole), Invalid> {
    let (team, role) = text.split_once(':').unwrap_or((text, TeamRole::Reader.name()));
    let role =
        role.parse().map_err(|why| Invalid::new(format!("the role after the colon {why}")))?;
    Ok((team.parse()?, role))
}

/// Whether `handle`, which must be lower-case, ends in `suffix` at a DNS label boundary.
pub(super) fn ends_with_labels(handle: &str, suffix: &str) -> bool {
    let suffix = suffix.trim().trim_start_matches('*').to_ascii_lowercase();
    let Some(before) = handle.strip_suffix(&suffix).filter(|_| !suffix.is_empty()) else {
        return false;
    };
    suffix.starts_with('.') || before.is_empty() || before.ends_with('.')
}
