//! "Why can, or can't, this account do that?", answered by the real decision.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Hold;
use crate::audit::{Action, Entry};
use crate::error::{Error, Result};
use crate::identity::AccountState;
use crate::policy::{
    Actor, Credential, Permit, Principal, Repository, RepositoryAction, Visibility, can,
};
use crate::types::{RepositoryId, RepositoryName, SessionId, Username};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// A username. Left out, the question is about someone who is not signed in.
    account: Option<Username>,
    action: RepositoryAction,
    #[schema(example = "repository:alice/app")]
    resource: String,
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    allowed: bool,
    rule: &'static str,
    reason: &'static str,
    /// The grant, crew record or barred record that decided.
    grant_id: Option<String>,
}

const INACTIVE: Explanation = Explanation {
    allowed: false,
    rule: "inactive_account",
    reason: "the account is not active, so none of its credentials works",
    grant_id: None,
};

impl Hold {
    /// Answers for the account at its fullest: with no scope and no gate in the way.
    pub async fn explain(&self, permit: &Permit<can::Audit>, ask: Question) -> Result<Explanation> {
        let name: RepositoryName = (ask.resource.trim().strip_prefix("repository:"))
            .ok_or_else(|| Error::invalid("resource: must be repository:<name>"))?
            .parse()?;
        let who = ask.account.as_deref().unwrap_or("anonymous");
        let entry = Entry::allowed(permit, Action::PolicyExplain);
        self.base.audit.count(entry.detail(format!("{who} {} {name}", ask.action)));

        let actor = match &ask.account {
            None => Actor::Anonymous,
            Some(username) => match self.identity.find(username).await? {
                account if account.account_state != AccountState::Active => return Ok(INACTIVE),
                account => Actor::Account(Arc::new(Principal {
                    account_id: account.id,
                    username: account.username,
                    role: account.role,
                    credential: Credential::Session { id: SessionId::generate(), gate: None },
                })),
            },
        };
        let mut facts = self.repository_facts(&actor, name).await?;
        // A name with nothing at it is explained as it will be after its first push.
        let unborn = Repository { id: RepositoryId::generate(), visibility: Visibility::Hold };
        facts.repository.get_or_insert(unborn);

        let decision = ask.action.decide(&actor, &facts, self.base.now());
        let rule = decision.rule;
        let grant_id = decision.record_id;
        Ok(Explanation {
            allowed: rule.allows(),
            rule: rule.name(),
            reason: rule.reason(),
            grant_id,
        })
    }
}
