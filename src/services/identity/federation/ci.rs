//! Registry sign-in for CI jobs, which present their OIDC token instead of a robot's access token.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::jose::{Jwt, refused};
use crate::policy::{Actor, Principal, Sealed};
use crate::services::identity::Identity;
use crate::types::fits;

/// The claims with which common CI providers identify a run. They are copied to the audit log.
const RUN_CLAIMS: [&str; 4] = ["sub", "sha", "run_id", "job_id"];

impl Identity {
    pub(in crate::services::identity) async fn sign_in_ci_job(
        &self,
        jwt: &Jwt<'_>,
    ) -> Result<Actor> {
        let (action, anonymous) = (Action::RegistrySignIn, &Actor::Anonymous);
        let refusal = |reason| {
            self.context.audit.record_batched(Entry::new(
                anonymous,
                action,
                Outcome::Denied,
                reason,
            ))
        };
        let actor =
            Actor::Account(self.robot_for(jwt).await.map_err(|error| match error.code() {
                Code::InvalidToken => {
                    refusal("invalid_ci_token");
                    Error::new(Code::InvalidCredentials, error.message().to_owned())
                }
                _ => error,
            })?);
        let entry = Entry::new(&actor, action, Outcome::Allowed, "ci_token");
        self.context.audit.record_batched(entry.detail(describe(jwt, RUN_CLAIMS)));
        Ok(actor)
    }

    async fn robot_for(&self, jwt: &Jwt<'_>) -> Result<Sealed<Principal>> {
        let (issuer_index, _) = self.ci_issuers.verify(jwt).await?;
        if jwt.bound_to()?.is_some() {
            return Err(refused("it is bound to a key, which a registry client cannot prove"));
        }
        let has = |(name, pattern): (&String, &String)| {
            jwt.claim(name)
                .and_then(text_of)
                .is_some_and(|it| fits(pattern.as_bytes(), it.as_bytes(), u8::eq))
        };
        let robots =
            self.context.settings.gate.ci.get(issuer_index).map_or(&[][..], |it| &it.robots);
        let robot = robots.iter().find(|robot| robot.claims.iter().all(has)).ok_or_else(|| {
            let asked: BTreeSet<_> =
                robots.iter().flat_map(|it| it.claims.keys()).map(|it| &**it).collect();
            refused(&format!(
                "its claims match no entry of gate.ci.robots ({})",
                describe(jwt, asked)
            ))
        })?;
        let missing = || {
            refused(&format!(
                "its claims lead to {}, which is not an active robot",
                robot.robot.account
            ))
        };
        self.robot_principal(&robot.robot).await?.ok_or_else(missing)
    }
}

fn describe<'a>(jwt: &Jwt, claims: impl IntoIterator<Item = &'a str>) -> String {
    let pair = |name| Some(format!("{name}={}", text_of(jwt.claim(name)?)?));
    claims.into_iter().filter_map(pair).collect::<Vec<_>>().join(" ")
}

fn text_of(claim: &Value) -> Option<String> {
    match claim {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(claim.to_string()),
        _ => None,
    }
    .filter(|text| !text.contains(char::is_control))
}
