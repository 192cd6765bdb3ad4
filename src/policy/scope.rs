//! Token scopes. A scope restricts what a token may do, and never adds to its account's rights.

use std::fmt;
use std::str::FromStr;

use crate::types::{Invalid, NamePattern, RepositoryName, Set, text_enum, text_type};

text_enum! {
    RepositoryAction {
        Pull = "pull",
        Push = "push",
        Delete = "delete",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Repository(NamePattern, Set<RepositoryAction>),
    IncidentsCapture,
    IncidentsRead,
    AdminMetrics,
    AdminUsers,
    AdminDlq,
    AdminAccess,
    AdminAudit,
    GateAccess,
}

pub type Scopes = Set<Scope>;

const PLAIN: [(&str, Scope); 8] = [
    ("incidents:capture", Scope::IncidentsCapture),
    ("incidents:read", Scope::IncidentsRead),
    ("admin:metrics", Scope::AdminMetrics),
    ("admin:users", Scope::AdminUsers),
    ("admin:dlq", Scope::AdminDlq),
    ("admin:access", Scope::AdminAccess),
    ("admin:audit", Scope::AdminAudit),
    ("gate:access", Scope::GateAccess),
];

impl Scopes {
    pub fn name_a_repository(&self) -> bool {
        self.iter().any(|scope| matches!(scope, Scope::Repository(..)))
    }

    pub fn cover(&self, name: &RepositoryName, action: RepositoryAction) -> bool {
        self.iter().any(|scope| {
            matches!(scope, Scope::Repository(pattern, actions)
                if actions.contains(&action) && pattern.matches(name))
        })
    }
}

impl FromStr for Scope {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim().to_ascii_lowercase();
        if let Some((_, scope)) = PLAIN.into_iter().find(|(name, _)| *name == text) {
            return Ok(scope);
        }
        let Some((pattern, actions)) =
            text.strip_prefix("repository:").and_then(|rest| rest.rsplit_once(':'))
        else {
            let plain = PLAIN.map(|(name, _)| name).join(", ");
            return Err(Invalid::new(format!(
                "a scope is repository:<name or prefix*>:<pull,push,delete>, or one of {plain}"
            )));
        };
        let actions = match actions.trim() {
            "*" => RepositoryAction::ALL.iter().copied().collect(),
            listed => listed.split(',').map(str::parse).collect::<Result<_, _>>().map_err(
                |invalid: Invalid| Invalid::new(format!("each action of a scope {invalid}")),
            )?,
        };
        Ok(Self::Repository(pattern.trim().parse()?, actions))
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Repository(pattern, actions) => {
                write!(f, "repository:{pattern}:{}", actions.join(","))
            }
            plain => {
                let name = PLAIN.into_iter().find(|(_, scope)| scope == plain);
                f.write_str(name.ok_or(fmt::Error)?.0)
            }
        }
    }
}

text_type!(Scope);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_scope_covers_its_names_and_actions_only() {
        let scopes: Scopes = "repository:team/*:pull repository:app:push,delete".parse().unwrap();
        let covers = |name: &str, action| scopes.cover(&name.parse().unwrap(), action);
        assert!(covers("team/a/b", RepositoryAction::Pull));
        assert!(!covers("team/a", RepositoryAction::Push));
        assert!(!covers("teammate/a", RepositoryAction::Pull));
        assert!(covers("app", RepositoryAction::Push));
        assert!(!covers("app", RepositoryAction::Pull));
        assert!(!covers("app/x", RepositoryAction::Push));
    }

    #[test]
    fn a_mistyped_scope_is_refused() {
        for text in [
            "",
            "admin:*",
            "repository:a",
            "repository:a:",
            "repository:*a:pull",
            "repository:a:pul",
        ] {
            assert!(text.parse::<Scope>().is_err(), "{text:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        /// Scopes are stored as a space-separated list, so each must read back as the same single scope.
        #[test]
        fn what_is_stored_is_what_was_parsed(
            text in " ?(admin:users|incidents:read|repository: ?[aB/ ]{0,3}\\*?:(\\*|(pull|Push| delete)(, ?pull)?))"
        ) {
            if let Ok(scope) = text.parse::<Scope>() {
                let scopes = Scopes::from_iter([scope]);
                prop_assert_eq!(scopes.join(" ").parse(), Ok(scopes));
            }
        }
    }
}
