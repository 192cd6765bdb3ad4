//! Matches a request forwarded by the reverse proxy to the gate's configured routes.

use std::sync::Arc;

use super::{AuthRules, readings};
use crate::policy::Rule;
use crate::types::{Invalid, fits};

const MAX_PATH: usize = 8192;

/// The access rules that a request must satisfy, with the name that the audit log records for them.
#[derive(Debug)]
pub struct Demand {
    pub name: String,
    /// Where the rules are defined in the settings file, such as "line 12".
    pub place: Option<String>,
    /// The rules to satisfy. `None` allows everyone, with or without a credential.
    pub rules: Option<AuthRules>,
}

/// Every set of rules that a request must satisfy, or the reason for denying a request that could
/// not be matched to a route.
pub type Demands = Result<Vec<Arc<Demand>>, Rule>;

#[derive(Debug)]
pub struct GateRoute {
    pub path: String,
    /// A lower-case host pattern, which may contain `*` wildcards. `None` matches every host.
    pub host: Option<String>,
    /// Upper-case HTTP methods. `None` matches every method.
    pub methods: Option<Vec<String>>,
    pub demand: Arc<Demand>,
}

/// The original request that the reverse proxy asks the gate to authorize. A field is `None` if the
/// proxy omitted its header or sent it twice.
#[derive(Clone, Copy, Default)]
pub struct Target<'a> {
    pub method: Option<&'a str>,
    pub scheme: Option<&'a str>,
    /// The host, followed by the port if the request has one.
    pub authority: Option<&'a str>,
    pub uri: Option<&'a str>,
}

impl Demand {
    pub fn of(name: String, rules: AuthRules) -> Arc<Self> {
        Arc::new(Self { name, place: None, rules: Some(rules) })
    }
}

impl<'a> Target<'a> {
    pub fn path(&self) -> Option<&'a str> {
        let is_valid = |path: &&str| {
            path.starts_with('/')
                && path.len() <= MAX_PATH
                && !path.bytes().any(|byte| byte <= b' ' || byte == b'#')
        };
        self.uri?.split('?').next().filter(is_valid)
    }

    pub fn host(&self) -> Option<&'a str> {
        let authority = self.authority?;
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => authority,
        };
        let is_name = host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
        let is_ipv6 = host.starts_with('[') && host.ends_with(']');
        (!host.is_empty() && is_name || is_ipv6).then(|| host.trim_end_matches('.'))
    }

    /// Returns the XRPC method that the request calls, if the path names one unambiguously.
    pub fn xrpc_method(&self) -> Option<&'a str> {
        let is_nsid =
            |name: &&str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-".contains(&b));
        self.path()?.strip_prefix("/xrpc/").filter(is_nsid)
    }

    pub fn demands(&self, routes: &[GateRoute]) -> Demands {
        let path = self.path().ok_or(Rule::UnclearRequest)?.as_bytes();
        let is_plain = readings::is_plain(path);
        let normal = if is_plain { path.to_vec() } else { readings::normal(path) };
        if normal.iter().any(u8::is_ascii_control) {
            return Err(Rule::UnclearRequest);
        }
        let first = self.first_match(routes, &normal, u8::eq)?.ok_or(Rule::NoRoute)?;
        let mut demands = vec![first.demand.clone()];
        // An unambiguous path that matches a route without wildcards was configured deliberately,
        // so skip the other interpretations.
        if is_plain && !first.path.contains('*') {
            return Ok(demands);
        }
        for variant in if is_plain { [normal].into() } else { readings::all(path) } {
            // Deny the request if any interpretation matches no route. Otherwise a crafted path
            // could reach an unlisted endpoint under the rules of an open route.
            let decoded = readings::decoded_except_slashes(&variant);
            self.first_match(routes, &decoded, u8::eq)?.ok_or(Rule::NoRoute)?;
            // Many servers also ignore letter case and a trailing slash, so match those variants
            // too.
            let slash_variant = variant
                .strip_suffix(b"/")
                .map_or_else(|| [&variant, &b"/"[..]].concat(), Vec::from);
            for path in [&variant, &slash_variant] {
                for same in [u8::eq, u8::eq_ignore_ascii_case] {
                    let found = self.first_match(routes, path, same)?.map(|route| &route.demand);
                    let new =
                        found.filter(|it| !demands.iter().any(|known| Arc::ptr_eq(known, it)));
                    demands.extend(new.cloned());
                }
            }
        }
        Ok(demands)
    }

    /// Returns the first route that matches the request. Fails if the match depends on a host or
    /// method that the proxy did not send.
    fn first_match<'r>(
        &self,
        routes: &'r [GateRoute],
        path: &[u8],
        same: fn(&u8, &u8) -> bool,
    ) -> Result<Option<&'r GateRoute>, Rule> {
        for route in routes.iter().filter(|route| fits(route.path.as_bytes(), path, same)) {
            if route.matches_host_and_method(self).ok_or(Rule::UnclearRequest)? {
                return Ok(Some(route));
            }
        }
        Ok(None)
    }
}

impl GateRoute {
    /// Validates a route's path pattern, rejecting patterns that no normalized path could match.
    pub fn check_path(pattern: &str) -> Result<String, Invalid> {
        if pattern.contains(['{', '}']) || pattern.contains("/:") {
            return Err(Invalid::new("a path has no parameters; write * for whatever varies"));
        }
        let is_normal = pattern.starts_with(['/', '*'])
            && !pattern.contains(['?', '#'])
            && readings::is_plain(pattern.as_bytes());
        is_normal.then(|| pattern.to_owned()).ok_or_else(|| {
            Invalid::new("a path starts with /, is written without % escapes, and has no query, // or dot segments")
        })
    }

    /// Whether this route matches every request that `later` matches, making `later` unreachable.
    pub fn hides(&self, later: &Self) -> bool {
        fits(self.path.as_bytes(), later.path.as_bytes(), u8::eq)
            && (self.host.is_none() || self.host == later.host)
            && (self.methods.is_none() || self.methods == later.methods)
    }

    fn matches_host_and_method(&self, target: &Target) -> Option<bool> {
        if let Some(host) = &self.host
            && !fits(host.as_bytes(), target.host()?.as_bytes(), u8::eq_ignore_ascii_case)
        {
            return Some(false);
        }
        let Some(methods) = &self.methods else { return Some(true) };
        let asked = target.method?;
        // A GET route also covers HEAD, because servers run their GET handler for HEAD requests.
        let is_asked = |it: &String| {
            it.eq_ignore_ascii_case(asked) || it == "GET" && asked.eq_ignore_ascii_case("HEAD")
        };
        Some(methods.iter().any(is_asked))
    }
}
