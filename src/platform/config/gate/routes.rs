//! `[[gate.routes]]`, and the rules in them.

use std::sync::Arc;

use crate::error::Result;
use crate::platform::config::boolean;
use crate::platform::config::tables::{Node, Tree};
use crate::policy::{AuthRules, Demand, GateRoute, Role, RolePolicy, team_and_role};
use crate::types::{Did, Invalid, RoleName, Term, is_dns_label};

const METHODS: [&str; 18] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "CONNECT",
    "TRACE",
    "QUERY",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
    "REPORT",
];
const RULES: [&str; 15] = [
    "all",
    "any",
    "did_equals",
    "did_equals_any",
    "handle_ends_with",
    "handle_ends_with_any",
    "scope_equals",
    "scope_equals_any",
    "scope_equals_all",
    "signed_in",
    "crew",
    "team",
    "role",
    "permits",
    "trust_at_least",
];

pub fn route(node: &Node, roles: &RolePolicy) -> Result<GateRoute> {
    let fields = node.fields(&["path", "host", "methods", "require"])?;
    let path = fields.required("path")?.read(GateRoute::check_path)?;
    let host = fields.get("host").map(|it| it.read(host)).transpose()?;
    let parse_methods = |text: &str| text.split(',').map(method).collect::<Result<Vec<_>, _>>();
    let methods = fields.get("methods").map(|all| all.each(|it| it.read(parse_methods)));
    let methods = methods.transpose()?.map(|lists| lists.concat());
    // An empty list would match nothing, so the route's requests would fall through to a later
    // route.
    if let (Some(none), Some([])) = (fields.get("methods"), methods.as_deref()) {
        return Err(none.error("methods is empty; leave it out to mean all of them"));
    }
    let require = fields.required("require")?;
    let is_open = require.text().is_ok_and(|text| text.eq_ignore_ascii_case("anyone"));
    let demand = Demand {
        name: format!("gate:{}{path}", host.as_deref().unwrap_or_default()),
        place: Some(format!("line {}", node.line())),
        rules: (!is_open).then(|| rule(require, roles)).transpose()?,
    };
    Ok(GateRoute { path, host, methods, demand: Arc::new(demand) })
}

/// Returns warnings about parts of a route that are valid but unlikely to match what the author
/// meant.
pub fn lints(route: &GateRoute, roles: &RolePolicy) -> Vec<String> {
    let odd_did = |did: &String| {
        let is_odd = match did.strip_prefix("did:plc:") {
            Some(id) => id.len() != 24,
            None => did.replace("%3A", "").contains(char::is_uppercase),
        };
        is_odd.then(|| format!("{did} is not a well-formed DID, and DIDs must match exactly"))
    };
    let rules = route.demand.rules.iter().flat_map(AuthRules::leaves);
    let rule_lints = rules.filter_map(|rule| match rule {
        AuthRules::Permits(object, action) => roles.lint(object, action),
        AuthRules::DidEquals(did) => odd_did(did),
        AuthRules::DidEqualsAny(dids) => dids.iter().find_map(odd_did),
        _ => None,
    });
    let path_lint = route
        .path
        .contains("/.*")
        .then(|| "a path is not a regular expression, so its dot matches only a dot".into());
    let place = route.demand.place.as_deref().unwrap_or_default();
    rule_lints.chain(path_lint).map(|lint| format!("the gate's route at {place}: {lint}")).collect()
}

fn rule(node: &Node, roles: &RolePolicy) -> Result<AuthRules> {
    let (name, value) = match &node.tree {
        Tree::Text(name) => return bare_rule(node, &name.trim().to_ascii_lowercase()),
        Tree::Table(entries) if let [(name, value)] = &entries[..] => (name, value),
        _ => {
            return Err(node.error("a rule is a table with one key; join several with all or any"));
        }
    };
    let one = |parse: fn(&str) -> Result<String, Invalid>| value.read(parse);
    let several = |parse: fn(&str) -> Result<String, Invalid>| value.each(|it| it.read(parse));
    Ok(match &*name.to_ascii_lowercase() {
        "all" => AuthRules::All(value.each(|it| rule(it, roles))?),
        "any" => AuthRules::Any(value.each(|it| rule(it, roles))?),
        "did_equals" => AuthRules::DidEquals(one(did)?),
        "did_equals_any" => AuthRules::DidEqualsAny(several(did)?),
        "handle_ends_with" => AuthRules::HandleEndsWith(one(suffix)?),
        "handle_ends_with_any" => AuthRules::HandleEndsWithAny(several(suffix)?),
        "scope_equals" => AuthRules::ScopeEquals(one(scope)?),
        "scope_equals_any" | "scope_any" => AuthRules::ScopeEqualsAny(several(scope)?),
        "scope_equals_all" | "scope_all" => AuthRules::ScopeEqualsAll(several(scope)?),
        "role" => AuthRules::Role(value.read(|text| role(text, roles))?),
        "team" => {
            AuthRules::Team(one(|text| team_and_role(text).map(|_| text.to_ascii_lowercase()))?)
        }
        "permits" => permits(value)?,
        "trust_at_least" => AuthRules::TrustAtLeast(value.read(|text| {
            text.parse().ok().filter(|score| *score <= 100).ok_or("a trust score is from 0 to 100")
        })?),
        bare @ ("crew" | "signed_in") if value.read(boolean)? => bare_rule(value, bare)?,
        "crew" | "signed_in" => return Err(value.error("this rule can only be true")),
        other => return Err(value.unknown(other, &RULES)),
    })
}

fn bare_rule(node: &Node, name: &str) -> Result<AuthRules> {
    match name {
        "crew" => Ok(AuthRules::Crew),
        "signed_in" => Ok(AuthRules::SignedIn),
        _ => Err(node.error(
            "a rule is \"signed_in\", \"crew\", or a table such as { role = \"reader\" }; \
             and a whole route can require \"anyone\"",
        )),
    }
}

fn permits(node: &Node) -> Result<AuthRules> {
    let (object, action) = match &node.tree {
        Tree::List(pair) if let [object, action] = &pair[..] => (object, action),
        _ => {
            let fields = node.fields(&["object", "action"])?;
            (fields.required("object")?, fields.required("action")?)
        }
    };
    Ok(AuthRules::Permits(object.parse::<Term>()?.to_string(), action.parse::<Term>()?.to_string()))
}

fn role(text: &str, roles: &RolePolicy) -> Result<String, Invalid> {
    let name: RoleName = text.parse()?;
    // A contact-only account never passes the gate, so `contact` can only name a gate role.
    if !name.parse::<Role>().is_ok_and(|role| role != Role::Contact) {
        roles.find(&name)?;
    }
    Ok(name.to_string())
}

fn did(text: &str) -> Result<String, Invalid> {
    text.parse::<Did>().map(|did| did.to_string())
}

fn suffix(text: &str) -> Result<String, Invalid> {
    let labels = text.strip_prefix("*.").or(text.strip_prefix('.')).unwrap_or(text);
    (labels.split('.').all(is_dns_label).then(|| text.to_ascii_lowercase()))
        .ok_or_else(|| Invalid::new("must be the end of a handle, such as .example.com"))
}

pub fn scope(text: &str) -> Result<String, Invalid> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()))
        .then(|| text.to_owned())
        .ok_or_else(|| Invalid::new("a scope is one word; for several, use a list"))
}

fn host(text: &str) -> Result<String, Invalid> {
    let name = text.trim_end_matches('.').to_ascii_lowercase();
    (name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte))
        .then_some(name))
    .ok_or_else(|| Invalid::new("a host is a name such as app.example.com, with no scheme or port"))
}

fn method(text: &str) -> Result<String, Invalid> {
    Some(text.trim().to_ascii_uppercase())
        .filter(|name| METHODS.contains(&&**name))
        .ok_or_else(|| Invalid::new("must be HTTP methods, such as [\"GET\", \"POST\"]"))
}
