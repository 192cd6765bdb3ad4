//! Explains the decisions of the gate (the forward-auth gateway).

use std::sync::Arc;

use super::{Answer, Explanation, Question, Reports};
use crate::error::Result;
use crate::policy::{
    Ability, Actor, Assurance, AuthMethod, Demand, Facts, GateFacts, Guest, Target, can,
};
use crate::services::gate::Enforce;
use crate::services::seal;
use crate::types::Term;

impl Reports {
    /// Explains the gate's decision for `url`: a path, optionally preceded by a scheme and a host.
    pub(super) async fn explain_route(
        &self,
        actor: Actor,
        url: &str,
        question: &Question,
    ) -> Result<Answer> {
        let url = url.trim();
        let url = url.strip_prefix("https://").or(url.strip_prefix("http://")).unwrap_or(url);
        let (authority, uri) = url.find('/').map_or((url, "/"), |slash| url.split_at(slash));
        let authority = Some(authority).filter(|it| !it.is_empty());
        let target =
            Target { method: Some(&question.action), scheme: None, authority, uri: Some(uri) };
        let (actor, demands) = (
            self.with_requested_scopes(actor, question),
            target.demands(&self.context.settings.gate.routes),
        );
        Ok(self.explain_gate_decision(&actor, &self.gate.facts(&actor, demands).await?))
    }

    pub(super) async fn explain_object(
        &self,
        actor: Actor,
        object: Term,
        question: &Question,
    ) -> Result<Answer> {
        let (actor, action, resource) = (
            self.with_requested_scopes(actor, question),
            question.action.clone(),
            question.on.clone(),
        );
        let facts =
            self.gate.facts_to_enforce(&actor, &Enforce { object, action, resource }).await?;
        Ok(self.explain_gate_decision(&actor, &facts))
    }

    /// If the question gives scopes, turns `actor` into the bearer of a trusted issuer's token with
    /// those scopes.
    fn with_requested_scopes(&self, actor: Actor, question: &Question) -> Actor {
        let Some((scope, principal)) = question.scope.as_ref().zip(actor.principal()) else {
            return actor;
        };
        Actor::Guest(seal(Guest {
            did: principal.did.clone(),
            account: Some((principal.account_id.clone(), principal.username.clone())),
            roles: principal.roles.clone(),
            scopes: Some(scope.split_whitespace().map(str::to_owned).collect()),
            assurance: Assurance::for_did(AuthMethod::Issuer, self.context.now()),
            session: None,
        }))
    }

    fn explain_gate_decision(&self, actor: &Actor, facts: &GateFacts) -> Answer {
        let now = self.context.now();
        let describe = |demand: &Arc<Demand>| match &demand.rules {
            Some(rules) => format!("{} requires {rules}", demand.name),
            None => format!("{} is open to anyone", demand.name),
        };
        let explanation = Explanation {
            trust: actor.assurance().map(|it| it.trust(now)),
            demands: facts.all_demands().iter().map(describe).collect(),
            unmet: facts.unmet(actor, now).iter().map(ToString::to_string).collect(),
            ..can::PassGate::decide(actor, facts, now).into()
        };
        Answer::new(facts.resource_id().unwrap_or_else(|| "gate".into()), explanation)
    }
}
