//! Turns the API's terms into words that a page's reader already knows.

use crate::policy::{AuthMethod, Permission, Rule, Scope, Visibility};
use crate::types::NamePattern;

/// Phrases of error messages and of the policy's reasons. A longer phrase comes before any part of itself.
const PHRASES: [(&str, &str); 19] = [
    ("current_password is wrong", "the current password is wrong"),
    ("give exactly one of account, did, handle and pattern", "give a username, a handle or a DID"),
    (
        "give exactly one of account, did, handle and team",
        "give a username, a handle, a DID or a team",
    ),
    ("give exactly one of account, did and handle", "give a username, a handle or a DID"),
    ("give exactly one of recipient_account_id and recipient_username", "give a username"),
    ("expires_at is", "the expiry is"),
    ("wait as long as Retry-After says", "wait a minute, then try again"),
    ("; give one, or null for no retention", ""),
    ("must be the next_cursor of an earlier page", "this link to a page of the list is damaged"),
    ("blob:read", "the right to pull"),
    ("blob:write", "the right to push"),
    ("blob:delete", "the right to delete"),
    ("on a private hold", "on a private registry"),
    ("the hold is public", "the registry is public"),
    (" is hold", " has the default visibility"),
    ("visibility hold", "the default visibility"),
    ("this hold", "this registry"),
    ("the hold's", "the registry's"),
    ("on the private listener", "in the dashboard"),
];

/// Rewords a message that was written for a caller of the API.
pub fn plain(message: &str) -> String {
    if let Some(field) = message.strip_prefix("missing field `").and_then(|it| it.split('`').next())
    {
        return format!("fill in the {}", field_name(field));
    }
    let parts: Vec<_> =
        message.split('(').map(|part| permission_list(part).unwrap_or(part.to_owned())).collect();
    let message =
        PHRASES.iter().fold(parts.join("("), |text, (term, words)| text.replace(term, words));
    let is_field = |text: &str| {
        text.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"_[]".contains(&b))
    };
    match message.split_once(": ").filter(|(field, _)| is_field(field)) {
        Some((field, problem)) => format!("{}: {problem}", field_name(field)),
        None => message,
    }
}

/// Rewords text that starts with the rest of a list in parentheses, such as `blob:read blob:write)`.
fn permission_list(text: &str) -> Option<String> {
    let (list, rest) = text.split_once(')')?;
    let verb = |code: &str| code.trim_end_matches(',').parse().ok().map(|it| permission(&it));
    let verbs: Vec<_> = list.split(' ').map(verb).collect::<Option<_>>()?;
    Some(match verbs.split_last()? {
        (only, []) => format!("may {only}){rest}"),
        (last, others) => format!("may {} and {last}){rest}", others.join(", ")),
    })
}

fn field_name(field: &str) -> String {
    let field = field.split('[').next().unwrap_or(field);
    let words: Vec<_> =
        field.split('_').filter(|word| !["id", "ids", "seconds"].contains(word)).collect();
    if words.is_empty() { "ID".to_owned() } else { words.join(" ") }
}

/// Turns a code such as `team_member.set` into words.
pub fn code(code: &str) -> String {
    let word = |it| match it {
        "did" => "DID",
        "jwt" => "JWT",
        "pds" => "PDS",
        "hold" => "registry",
        other => other,
    };
    code.split(['_', '.']).map(word).collect::<Vec<_>>().join(" ")
}

/// Explains the reason in an audit entry, which is a rule's name or another code.
pub fn reason(name: &str) -> String {
    Rule::named(name).map_or_else(|| code(name), |rule| plain(rule.reason()))
}

pub fn visibility(visibility: Visibility, registry_is_public: bool) -> &'static str {
    match visibility {
        Visibility::Private => "Private",
        Visibility::Hold if !registry_is_public => "Internal",
        Visibility::Hold | Visibility::Public => "Public",
    }
}

pub fn permission(permission: &Permission) -> &'static str {
    match permission {
        Permission::Read => "pull",
        Permission::Write => "push",
        Permission::Delete => "delete",
    }
}

/// Says what a token with this scope can do, as a phrase that starts with a verb.
pub fn scope(scope: &Scope) -> String {
    match scope {
        Scope::Repository(NamePattern::Prefix(prefix), actions) if prefix.is_empty() => {
            return format!("{} in any repository", actions.join(", "));
        }
        Scope::Repository(names, actions) => return format!("{} in {names}", actions.join(", ")),
        Scope::IncidentsCapture => "record evidence",
        Scope::IncidentsRead => "read evidence",
        Scope::AdminMetrics => "read the metrics",
        Scope::AdminUsers => "manage accounts",
        Scope::AdminDlq => "manage jobs",
        Scope::AdminAccess => "manage access",
        Scope::AdminAudit => "read the audit log",
        Scope::GateAccess => "pass the gate",
    }
    .to_owned()
}

/// Describes a trust score, given the parts as the audit log has them: `totp 45, age 30, …`.
pub fn trust(score: impl std::fmt::Display, parts: &str) -> String {
    let method = match parts.split(' ').next().and_then(|it| it.parse().ok()) {
        Some(AuthMethod::Password) => "a password",
        Some(AuthMethod::Pds) => "an ATProto identity",
        Some(AuthMethod::Token) => "an access token",
        Some(AuthMethod::Issuer) => "another service’s token",
        Some(AuthMethod::Approval) => "approval from another device",
        Some(AuthMethod::Email) => "an emailed code",
        Some(AuthMethod::RecoveryCode) => "a recovery code",
        Some(AuthMethod::ServiceKey) => "a service’s key",
        Some(AuthMethod::Totp) => "an authenticator app",
        Some(AuthMethod::Certificate) => "a client certificate",
        Some(AuthMethod::Passkey) => "a passkey",
        None => "an unknown method",
    };
    format!("Signed in with {method}. Trust score {score} of 100.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn field_names_are_reworded_and_the_users_own_names_are_not() {
        for (message, shown) in [
            ("reason_code: must be a_word", "reason code: must be a_word"),
            ("contact_ids[0]: choose some", "contact: choose some"),
            ("missing field `new_password`", "fill in the new password"),
            ("current_password is wrong", "the current password is wrong"),
            ("the name my_app: it is taken", "the name my_app: it is taken"),
        ] {
            assert_eq!(plain(message), shown);
        }
    }

    #[test]
    fn any_list_of_permissions_becomes_a_phrase() {
        for (message, shown) in [
            ("reader (blob:read)", "reader (may pull)"),
            ("member (blob:write blob:delete), expires", "member (may push and delete), expires"),
            ("admin (blob:read, blob:write, blob:delete)", "admin (may pull, push and delete)"),
            ("a team (of two) ()", "a team (of two) ()"),
        ] {
            assert_eq!(plain(message), shown);
        }
    }

    #[test]
    fn no_reason_keeps_a_permissions_code() {
        for rule in Rule::ALL {
            assert!(!plain(rule.reason()).contains("blob:"), "{}", rule.name());
        }
    }
}
