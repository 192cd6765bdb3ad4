//! The settings under `gate`. An error in any of them stops start-up and reports its line.

mod issuers;
mod routes;

use std::path::PathBuf;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use url::Url;

use self::issuers::CiSettings;
pub use self::issuers::{IssuerKeys, IssuerSettings};
use super::{Live, Origin, Source, applicable, read_text};
use crate::error::{Error, Result};
use crate::policy::{Definition, Fault, GateRoute, Mistake, RolePolicy};
use crate::types::{Invalid, RoleName, is_dns_label};

#[derive(Debug)]
pub struct GateSettings {
    pub issuers: Vec<IssuerSettings>,
    pub routes: Vec<GateRoute>,
    pub roles: Arc<RolePolicy>,
    pub ci: Vec<CiSettings>,
    /// Empty to use the hold's own DID.
    pub service_audiences: Vec<String>,
    pub jwt_secret: Option<Live<SecretString>>,
    pub cookie_domain: Option<String>,
    pub pds_url: Option<Url>,
}

impl GateSettings {
    /// `second_factor_roles` is the value of `second_factor.required_for`.
    pub(super) fn read(source: &mut Source, second_factor_roles: &[RoleName]) -> Result<Self> {
        let roles = roles(source, second_factor_roles)?;
        let mut tables = |key| source.nested(key);
        let (issuers, routes, ci) =
            (tables("gate.issuers")?, tables("gate.routes")?, tables("gate.ci")?);
        let secret = |text: &str| Ok(text.into());
        Ok(Self {
            issuers: issuers.map_or(Ok(Vec::new()), |all| {
                all.each(|it| IssuerSettings::read(it, &mut source.live))
            })?,
            routes: routes
                .map_or(Ok(Vec::new()), |all| all.each(|it| routes::route(it, &roles)))?,
            ci: ci.map_or(Ok(Vec::new()), |all| all.each(CiSettings::read))?,
            roles: Arc::new(roles),
            service_audiences: source.list("gate.service_audiences", audience)?.unwrap_or_default(),
            jwt_secret: source
                .secret("jwt_secret", secret)?
                .or(source.secret("gate.jwt_secret", secret)?),
            cookie_domain: source.one("gate.cookie_domain", domain)?,
            pds_url: source.one("gate.pds_url", |text| {
                text.parse::<Origin>()?
                    .to_string()
                    .parse()
                    .map_err(|_| Invalid::new("must be a URL"))
            })?,
        })
    }

    /// Whether a browser sends the JWT cookie to `host`, if `own_host` set it.
    pub fn shares_cookie(&self, own_host: &str, host: &str) -> bool {
        let is_under = |domain: &String| host == domain || host.ends_with(&format!(".{domain}"));
        host == own_host || self.cookie_domain.as_ref().is_some_and(is_under)
    }

    pub(super) fn warnings(&self, has_atproto: bool, origin: &Origin) -> Vec<String> {
        let rules = || self.routes.iter().filter_map(|route| route.demand.rules.as_ref());
        let hs256_secrets = self.issuers.iter().filter_map(|issuer| match &issuer.keys {
            IssuerKeys::Hs256(secret) => Some(secret),
            _ => None,
        });
        let warnings = [
            (
                hs256_secrets
                    .chain(&self.jwt_secret)
                    .any(|secret| secret.get().expose_secret().len() < 32),
                "an HS256 secret of under 32 bytes can be guessed from any token that it signed",
            ),
            (
                !has_atproto && rules().any(|rules| rules.asks_for_a_handle()),
                "a gate rule asks for a handle, and none can be resolved without atproto.enabled",
            ),
            (
                !has_atproto && self.pds_url.is_some(),
                "gate.pds_url needs atproto.enabled; without it, the two routes that it guards are 404",
            ),
            (
                self.cookie_domain.is_some()
                    && !self.shares_cookie("", &origin.domain().unwrap_or_default()),
                "base_url is not under gate.cookie_domain, so browsers will refuse the cookie",
            ),
        ];
        let shadowed = self.routes.iter().enumerate().filter_map(|(at, route)| {
            let earlier = self.routes.iter().take(at).find(|earlier| earlier.hides(route))?;
            let (place, first) = (route.demand.place.as_ref()?, earlier.demand.place.as_ref()?);
            Some(format!(
                "the gate's route at {place} is never reached: the one at {first} matches first"
            ))
        });
        let lints = self.routes.iter().flat_map(|route| routes::lints(route, &self.roles));
        applicable(warnings).chain(shadowed).chain(lints).collect()
    }
}

fn roles(source: &mut Source, second_factor_roles: &[RoleName]) -> Result<RolePolicy> {
    let mut path = |key| source.path(key, |text| Ok(text.into()));
    let (policy_file, model_file) = (path("gate.policy_file")?, path("gate.model_file")?);
    let has_file = policy_file.is_some();
    let mut policy = read_policy(policy_file.unwrap_or_default(), model_file)?;
    let setting_error =
        |key: &'static str| move |why: Invalid| Error::setup(format!("{key}: {why}"));

    match source.one::<RoleName>("gate.default_role", str::parse)? {
        Some(none) if &*none == "none" => {}
        Some(name) if has_file && &*name != "reader" => {
            policy.find(&name).map_err(setting_error("gate.default_role"))?;
            policy.set_default(name);
        }
        name => policy.set_default(name.map_or_else(|| "reader".parse(), Ok)?),
    }
    for name in source.list("gate.second_factor_for", str::parse)?.unwrap_or_default() {
        policy.require_factor(&name).map_err(setting_error("gate.second_factor_for"))?;
    }
    for name in second_factor_roles {
        if policy.require_factor(name).is_err() && name.parse::<crate::policy::Role>().is_err() {
            let why =
                Invalid::new("must be one of user, auditor, admin, or a role of gate.policy_file");
            return Err(setting_error("second_factor.required_for")(why));
        }
    }
    if let Some(scopes) = source.nested("gate.scopes")? {
        for (scope, roles) in scopes.entries()? {
            let scope = routes::scope(scope.trim()).map_err(|why| roles.error(why))?;
            policy
                .declare_scope(scope, roles.each(|it| it.parse())?)
                .map_err(|why| roles.error(why))?;
        }
    }
    Ok(policy)
}

fn read_policy(policy_file: PathBuf, model_file: Option<PathBuf>) -> Result<RolePolicy> {
    let model_error =
        |why| Error::setup(format!("{}: {why}", model_file.clone().unwrap_or_default().display()));
    let model =
        model_file.as_deref().map(|path| Definition::read(&read_text(path)?).map_err(model_error));
    let text =
        if policy_file.as_os_str().is_empty() { String::new() } else { read_text(&policy_file)? };
    RolePolicy::read(&text, model.transpose()?).map_err(|fault| match fault {
        Fault::Model(why) => model_error(why),
        Fault::Policy(Mistake { line, why }) => {
            Error::setup(format!("{}, line {line}: {why}", policy_file.display()))
        }
    })
}

fn audience(text: &str) -> Result<String, Invalid> {
    text.split('#').next().unwrap_or_default().parse::<crate::types::Did>().map(|_| text.to_owned())
}

fn domain(text: &str) -> Result<String, Invalid> {
    let domain = text.trim_start_matches('.').to_ascii_lowercase();
    let is_valid = domain.split('.').all(is_dns_label);
    is_valid.then_some(domain).ok_or_else(|| Invalid::new("must be a domain, such as example.com"))
}

#[cfg(test)]
mod tests;
