//! The gate: access decisions for other services, which sit behind a reverse proxy or call Purser's
//! API. This module gathers the facts for each decision and audits the result. The `identity`
//! service authenticates the caller, and the `policy` module makes the decision.
//!
//! # Terms
//!
//! - **Guarded service**: an application whose requests the gate authorizes.
//! - **Demand**: a rule that a request must satisfy, such as having a role or being crew.
//! - **Facts**: the inputs to a decision: the demands, the role definitions and, only when needed,
//!   the caller's crew membership and ATProto handle.
//! - **Gate role**: a role defined in the settings, which permits **actions** (`create`) on
//!   **objects** (kinds of thing, such as `corpus`). It is separate from the account's own role of
//!   user, auditor or admin.
//! - **Resource**: one item in a guarded service, such as `corpus/42`. Its owner can grant a gate
//!   role on that resource alone, which is called a **local role**.
//!
//! [`Gate::admit`] authorizes a whole HTTP request. [`Gate::enforce`] answers a service that asks
//! whether the caller may perform one action. `resources` stores resources and their role grants,
//! and `pds_proxy` adds a second factor to the password sign-in of a PDS (an ATProto user's
//! server).

mod pds_proxy;
mod resources;
mod standalone;
mod subscribers;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::pds_proxy::{PdsProxy, ProxiedRequest};
pub use self::resources::{NewResource, NewRoleGrant, Resource, RoleGrant};
pub use self::standalone::Standalone;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::context::Context;
use crate::platform::store::Cache;
use crate::policy::{
    Ability, Actor, AuthRules, Demand, Demands, GateFacts, LocalRole, Permit, Rule, Standing,
    authorize, can,
};
use crate::protocol::atproto::Resolver;
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::types::{AccountId, Did, HandleStatus, Term, Timestamp};

type LocalRolesKey = (Term, Option<AccountId>, Option<Did>);

pub struct Gate {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    local_roles: Cache<LocalRolesKey, Arc<[LocalRole]>>,
    /// `None` unless `gate.pds_url` is set.
    pub pds: Option<PdsProxy>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Enforce {
    pub object: Term,
    pub action: Term,
    /// If set, the roles granted to the caller on this resource also count.
    pub resource: Option<Term>,
}

#[derive(Serialize, ToSchema)]
pub struct Enforced {
    allowed: bool,
    rule: &'static str,
}

/// The sources of the facts that are expensive to look up: crew membership and handles. `hold` is
/// `None` for a gate that runs without a database.
#[derive(Clone, Copy)]
struct FactSources<'a> {
    hold: Option<&'a Hold>,
    resolver: Option<&'a Resolver>,
}

impl FactSources<'_> {
    /// Looks up crew and team membership and then the handle, each only if the decision still depends on it.
    async fn complete(
        self,
        actor: &Actor,
        mut facts: GateFacts,
        now: Timestamp,
    ) -> Result<GateFacts> {
        let is_undecided =
            |facts: &_| can::PassGate::decide(actor, facts, now).rule == Rule::ResolutionFailed;
        if !is_undecided(&facts) {
            return Ok(facts);
        }
        if facts.rules().any(AuthRules::asks_for_a_standing) {
            facts.standing = Some(match self.hold {
                Some(hold) => Box::pin(hold.standing(actor)).await?,
                None => Arc::new(Standing::default()),
            });
        }
        if is_undecided(&facts) && facts.rules().any(AuthRules::asks_for_a_handle) {
            facts.handle = Some(match self.resolver.zip(actor.did()) {
                Some((resolver, did)) => Box::pin(resolver.handle_of(did)).await,
                None => HandleStatus::Unknown,
            });
        }
        Ok(facts)
    }
}

impl Enforce {
    fn demands(&self) -> Demands {
        let rule = AuthRules::Permits(self.object.to_string(), self.action.to_string());
        Ok(vec![Demand::of(format!("object:{}", self.object), rule)])
    }
}

impl Gate {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
    ) -> Result<Arc<Self>> {
        let pds = context
            .settings
            .gate
            .pds_url
            .clone()
            .map(|url| PdsProxy::new(url, &context.settings.outbound, identity.clone()));
        let local_roles = context.store.cache(8 << 20, |roles: &Arc<[_]>| 512 + roles.len() * 100);
        Ok(Arc::new(Self { pds: pds.transpose()?, local_roles, context, identity, hold }))
    }

    /// Authorizes a request to a guarded service, and audits it if allowed. A denial is returned as
    /// an error, which the HTTP pipeline audits like any other denial.
    pub async fn admit(&self, actor: &Actor, demands: Demands) -> Result<Permit<can::PassGate>> {
        let permit = authorize::<can::PassGate>(
            actor,
            self.facts(actor, demands).await?,
            self.context.now(),
        )?;
        let entry = Entry::allowed(&permit, Action::GateCheck);
        // Audit as anonymous a caller with no account on an open route. Anyone can create unlimited
        // DIDs, and could otherwise flood the audit log with distinct actors.
        let is_anonymous =
            permit.decision().rule == Rule::OpenRoute && actor.named_account_id().is_none();
        self.context.audit.record_batched(if is_anonymous { entry.anonymized() } else { entry });
        Ok(permit)
    }

    /// Checks whether the actor may perform an action on an object. Returns `allowed: false` when
    /// the roles deny it, and `Err` when the credential is not acceptable.
    pub async fn enforce(&self, actor: &Actor, request: &Enforce) -> Result<Enforced> {
        let facts = self.facts_to_enforce(actor, request).await?;
        let (entry, rule) = match authorize::<can::PassGate>(actor, facts, self.context.now()) {
            Ok(permit) => (Entry::allowed(&permit, Action::GateEnforce), permit.decision().rule),
            Err(denial) if matches!(denial.rule, Rule::RulesUnmet | Rule::RoleNeedsFactor) => {
                (Entry::denied(actor, Action::GateEnforce, &denial), denial.rule)
            }
            Err(denial) => return Err(Error::from(denial)),
        };
        let on =
            request.resource.as_ref().map(|resource| format!(" on {resource}")).unwrap_or_default();
        self.context.audit.record_batched(entry.detail(format!("{}{on}", request.action)));
        Ok(Enforced { allowed: rule.allows(), rule: rule.name() })
    }

    pub async fn facts(&self, actor: &Actor, demands: Demands) -> Result<GateFacts> {
        let sources =
            FactSources { hold: Some(&self.hold), resolver: self.identity.resolver_if_enabled() };
        let facts = GateFacts::new(demands, self.context.settings.gate.roles.clone());
        sources.complete(actor, facts, self.context.now()).await
    }

    pub async fn facts_to_enforce(&self, actor: &Actor, request: &Enforce) -> Result<GateFacts> {
        let mut facts = GateFacts::new(request.demands(), self.context.settings.gate.roles.clone());
        if let Some(resource) = &request.resource {
            facts.local_roles = Some(self.roles_on(resource, actor).await?);
        }
        Ok(facts)
    }
}
