//! Which of the configured routes a forwarded request comes under.

use std::sync::Arc;

use super::{AuthRules, readings};
use crate::policy::Rule;
use crate::types::{Invalid, fits};

const MAX_PATH: usize = 8192;

/// What must hold, and what the audit log calls it.
#[derive(Debug)]
pub struct Demand {
    pub name: String,
    /// Where it is written.
    pub place: Option<String>,
    /// `None` lets anyone pass, with or without a credential.
    pub rules: Option<AuthRules>,
}

/// All of them must be met. An error is why the request comes under none.
pub type Demands = Result<Vec<Arc<Demand>>, Rule>;

#[derive(Debug)]
pub struct GateRoute {
    pub path: String,
    /// In lower case. Like the path, it may hold `*`.
    pub host: Option<String>,
    /// In capitals.
    pub methods: Option<Vec<String>>,
    pub demand: Arc<Demand>,
}

/// The request that is asked about. A part that the proxy left out, or sent twice, is `None`.
#[derive(Clone, Copy, Default)]
pub struct Target<'a> {
    pub method: Option<&'a str>,
    pub scheme: Option<&'a str>,
    /// With its port, if it has one.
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
        let is_sound = |path: &&str| {
            path.starts_with('/')
                && path.len() <= MAX_PATH
                && !path.bytes().any(|byte| byte <= b' ' || byte == b'#')
        };
        self.uri?.split('?').next().filter(is_sound)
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

    /// The XRPC method that it calls, if no server could read that as anything else.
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
        let first = self.first(routes, &normal, u8::eq)?.ok_or(Rule::NoRoute)?;
        let mut demands = vec![first.demand.clone()];
        // A path that a route names in full was thought of, and is spared the guessing.
        if is_plain && !first.path.contains('*') {
            return Ok(demands);
        }
        for reading in if is_plain { [normal].into() } else { readings::all(path) } {
            // No route is the strictest rule of all, and must not be left for an open one.
            let spelled_out = readings::decoded_but_for_separators(&reading);
            self.first(routes, &spelled_out, u8::eq)?.ok_or(Rule::NoRoute)?;
            // Many servers also ignore letter case, and a slash at the end.
            let twin = reading
                .strip_suffix(b"/")
                .map_or_else(|| [&reading, &b"/"[..]].concat(), Vec::from);
            for path in [&reading, &twin] {
                for same in [u8::eq, u8::eq_ignore_ascii_case] {
                    let found = self.first(routes, path, same)?.map(|route| &route.demand);
                    let new =
                        found.filter(|it| !demands.iter().any(|known| Arc::ptr_eq(known, it)));
                    demands.extend(new.cloned());
                }
            }
        }
        Ok(demands)
    }

    /// An error if that depends on something that the proxy did not say.
    fn first<'r>(
        &self,
        routes: &'r [GateRoute],
        path: &[u8],
        same: fn(&u8, &u8) -> bool,
    ) -> Result<Option<&'r GateRoute>, Rule> {
        for route in routes.iter().filter(|route| fits(route.path.as_bytes(), path, same)) {
            if route.takes(self).ok_or(Rule::UnclearRequest)? {
                return Ok(Some(route));
            }
        }
        Ok(None)
    }
}

impl GateRoute {
    /// A pattern that no normalized path could match is a mistake.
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

    /// Whether it takes every request that a later route would.
    pub fn hides(&self, later: &Self) -> bool {
        fits(self.path.as_bytes(), later.path.as_bytes(), u8::eq)
            && (self.host.is_none() || self.host == later.host)
            && (self.methods.is_none() || self.methods == later.methods)
    }

    fn takes(&self, target: &Target) -> Option<bool> {
        if let Some(host) = &self.host
            && !fits(host.as_bytes(), target.host()?.as_bytes(), u8::eq_ignore_ascii_case)
        {
            return Some(false);
        }
        let Some(methods) = &self.methods else { return Some(true) };
        let asked = target.method?;
        // Servers answer HEAD by running what they would for GET.
        let is_asked = |it: &String| {
            it.eq_ignore_ascii_case(asked) || it == "GET" && asked.eq_ignore_ascii_case("HEAD")
        };
        Some(methods.iter().any(is_asked))
    }
}
