//! `[[gate.issuers]]` and `[[gate.ci]]`: the token issuers that Purser trusts.

use std::collections::BTreeMap;

use secrecy::SecretString;
use url::Url;

use crate::error::{Error, Result};
use crate::platform::config::tables::Node;
use crate::platform::config::{ConfiguredRobot, Live, LiveFiles, Origin};
use crate::policy::{AuthMethod, Scope, Scopes};
use crate::types::Invalid;

/// Claims that do not identify an owner: anyone with a repository at the same issuer can get a
/// token with matching values.
const NON_IDENTIFYING_CLAIMS: [&str; 18] = [
    "aud",
    "base_ref",
    "branch",
    "build_branch",
    "build_tag",
    "environment",
    "environment_protected",
    "event_name",
    "head_ref",
    "iss",
    "pipeline_source",
    "ref",
    "ref_path",
    "ref_protected",
    "ref_type",
    "repository_visibility",
    "runner_environment",
    "workflow",
];

#[derive(Clone, Debug)]
pub struct IssuerSettings {
    pub keys: IssuerKeys,
    /// The `iss` and `aud` claims that a token must have. They are optional only with a shared
    /// secret.
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

#[derive(Clone, Debug)]
pub enum IssuerKeys {
    Hs256(Live<SecretString>),
    Jwks(Url),
    /// The URL of an OpenID configuration document, which gives the URL of the keys.
    Discovered(Url),
}

#[derive(Debug)]
pub struct CiSettings {
    pub issuer: IssuerSettings,
    /// A job signs in as the first robot whose claims match.
    pub robots: Vec<CiRobot>,
}

#[derive(Debug)]
pub struct CiRobot {
    /// The pattern that each named claim must match.
    pub claims: BTreeMap<String, String>,
    pub robot: ConfiguredRobot,
}

impl IssuerSettings {
    pub(super) fn read(node: &Node, files: &mut LiveFiles) -> Result<Self> {
        let fields =
            node.fields(&["hs256_secret", "hs256_secret_file", "jwks_url", "issuer", "audience"])?;
        let keys = match ["hs256_secret", "hs256_secret_file", "jwks_url"]
            .map(|name| fields.get(name))
        {
            [Some(secret), None, None] => IssuerKeys::Hs256(Live::fixed(secret.text()?.into())),
            [None, Some(file), None] => {
                let empty = file.error("that file is empty").to_string();
                let secret =
                    Live::of_files(vec![file.path()?], move |texts| match texts.concat().trim() {
                        "" => Err(Error::setup(empty.clone())),
                        secret => Ok(secret.into()),
                    })?;
                files.add(&secret);
                IssuerKeys::Hs256(secret)
            }
            [None, None, Some(url)] => {
                fields.required("issuer").and(fields.required("audience"))?;
                IssuerKeys::Jwks(url.read(IssuerKeys::url)?)
            }
            _ => {
                return Err(node.error("give one of hs256_secret, hs256_secret_file and jwks_url"));
            }
        };
        Ok(Self { keys, issuer: fields.text("issuer")?, audience: fields.text("audience")? })
    }
}

impl IssuerKeys {
    /// Parses a URL for an issuer's keys. It must be HTTPS or loopback, because an attacker who
    /// could alter the response could sign in as anyone.
    pub fn url(text: &str) -> Result<Url, Invalid> {
        let is_safe = |url: &Url| {
            let origin = url.origin().ascii_serialization().parse::<Origin>();
            origin.is_ok_and(|it| it.is_secure() || it.is_loopback())
                && !url.authority().contains('@')
        };
        text.parse()
            .ok()
            .filter(is_safe)
            .ok_or_else(|| Invalid::new("must be an https URL, or one on loopback"))
    }
}

impl CiSettings {
    pub(super) fn read(node: &Node) -> Result<Self> {
        let fields = node.fields(&["issuer", "audience", "jwks_url", "robots"])?;
        let (issuer, audience) = (fields.required("issuer")?, fields.required("audience")?.text()?);
        let keys = match fields.get("jwks_url") {
            Some(url) => IssuerKeys::Jwks(url.read(IssuerKeys::url)?),
            None => IssuerKeys::Discovered(issuer.read(|text| {
                IssuerKeys::url(&format!(
                    "{}/.well-known/openid-configuration",
                    text.trim_end_matches('/')
                ))
            })?),
        };
        let issuer = issuer.text()?;
        Ok(Self {
            robots: fields.required("robots")?.each(|it| CiRobot::read(it, issuer))?,
            issuer: IssuerSettings {
                keys,
                issuer: Some(issuer.into()),
                audience: Some(audience.into()),
            },
        })
    }
}

impl CiRobot {
    fn read(node: &Node, issuer: &str) -> Result<Self> {
        let fields = node.fields(&["claims", "account", "scopes"])?;
        let (claims_node, account) =
            (fields.required("claims")?, fields.required("account")?.parse()?);
        let claims = claims_node
            .entries()?
            .iter()
            .map(|(name, it)| Ok((name.clone(), it.text()?.to_owned())));
        let claims: BTreeMap<_, _> = claims.collect::<Result<_>>()?;
        if !claims.iter().any(|(name, pattern)| identifies_owner(name, pattern)) {
            return Err(claims_node
                .error("that would admit anyone's jobs at this issuer; name your repository"));
        }
        let scope = |it: &Node| match it.parse()? {
            scope @ Scope::Repository(..) => Ok(scope),
            _ => Err(it.error("a CI job can have only repository: scopes")),
        };
        let scopes: Scopes = fields.required("scopes")?.each(scope)?.into_iter().collect();
        let proof = [issuer.into(), serde_json::json!(claims)];
        Ok(Self { robot: ConfiguredRobot::new(AuthMethod::Token, proof, account, scopes)?, claims })
    }
}

/// Whether the pattern restricts the claim to one owner. A wildcard must follow a complete name:
/// `acme/*` matches one owner, but `acme*` matches many.
fn identifies_owner(claim: &str, pattern: &str) -> bool {
    !NON_IDENTIFYING_CLAIMS.contains(&claim)
        && pattern.split_once('*').is_none_or(|(fixed, _)| fixed.contains('/'))
}
