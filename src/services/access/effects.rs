//! Says what a record really does, by running the policy. A record can exist and still do nothing, as a
//! push grant does for someone who is not crew. A method that takes no permit relies on the caller
//! having been allowed to see the record.

use std::sync::Arc;

use super::Access;
use crate::error::Result;
use crate::policy::{
    Ability, Decision, Namespace, Permit, RepositoryAction, RepositoryFacts, Rule, Standing,
    Visibility, can,
};
use crate::services::hold::{Appraisal, GrantRecord, HoldChange, HoldSettings, Named, Subject};
use crate::types::{NamePattern, RepositoryName, Timestamp, Username, text_enum};

text_enum! {
    /// A circumstance that overrides a person's crew records, teams and grants.
    Status as "AccessStatus" {
        Inactive = "inactive",
        ContactOnly = "contact_only",
        Captain = "captain",
        Barred = "barred",
    }
}

impl Status {
    pub(super) fn of(appraisal: &Appraisal, now: Timestamp) -> Option<Self> {
        match appraisal.standing.captain_or_barred(now).map(|decision| decision.rule) {
            _ if appraisal.is_inactive() => Some(Self::Inactive),
            _ if appraisal.actor.is_contact_only() => Some(Self::ContactOnly),
            Some(Rule::Captain) => Some(Self::Captain),
            Some(Rule::Barred) => Some(Self::Barred),
            _ => None,
        }
    }

    /// Returns why the person's records give no access, unless they do.
    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::Inactive => Some("the account is not active"),
            Self::ContactOnly => Some("the account is contact-only"),
            Self::Barred => Some("the barred list overrides all access"),
            Self::Captain => None,
        }
    }
}

impl Access {
    pub async fn status(&self, named: &Named) -> Result<Option<Status>> {
        let Some(person) = named.person() else { return Ok(None) };
        self.status_of(&person).await
    }

    pub async fn status_of(&self, person: &Subject) -> Result<Option<Status>> {
        Ok(Status::of(&self.hold.appraise(person).await?, self.context.now()))
    }

    /// Returns a sentence about the grant's actions that its holder still cannot take, if there are any.
    pub async fn grant_warning(&self, grant: &GrantRecord) -> Result<Option<String>> {
        let now = self.context.now();
        let Some(person) = grant.holder.person().filter(|_| now.is_before(grant.expiry.expires_at))
        else {
            return Ok(None);
        };
        let (appraisal, name) = (self.hold.appraise(&person).await?, grant.repository.example());
        let facts = self.hold.repository_facts(&appraisal.actor, name).await?.once_created();
        let decide = |action: &RepositoryAction| match appraisal.is_inactive() {
            true => (*action, Rule::InactiveAccount),
            false => (*action, action.decide(&appraisal.actor, &facts, now).rule),
        };
        let denied: Vec<_> =
            grant.actions.iter().map(decide).filter(|(_, rule)| !rule.allows()).collect();
        let actions =
            denied.iter().map(|(action, _)| action.name()).collect::<Vec<_>>().join(" or ");
        Ok(denied.first().map(|(_, rule)| {
            format!("{person} cannot {actions} with this grant, because {}", rule.reason())
        }))
    }

    /// Decides whether the account may push to its own namespace.
    pub async fn own_push(&self, name: &Username) -> Result<Decision> {
        let appraisal = self.hold.appraise(&Subject::Account(name.clone())).await?;
        Ok(match appraisal.is_inactive() {
            true => Rule::InactiveAccount.into(),
            false => self.push_to_own_namespace(&appraisal, name, appraisal.standing.clone()),
        })
    }

    /// Changes the hold's settings. After a transfer, also returns what the previous captain has lost.
    pub async fn change_hold(
        &self,
        permit: &Permit<can::ManageHold>,
        change: HoldChange,
    ) -> Result<(HoldSettings, Option<String>)> {
        let before = self.hold.settings(&permit.also(self.context.now())?).await?.captain;
        let settings = self.hold.change_settings(permit, change).await?;
        let warning = match before.filter(|name| Some(name) != settings.captain.as_ref()) {
            Some(previous) => Some(self.handover_warning(&previous).await?),
            None => None,
        };
        Ok((settings, warning))
    }

    /// Says what an account that is or was the captain loses without that role.
    pub async fn handover_warning(&self, name: &Username) -> Result<String> {
        let appraisal = self.hold.appraise(&Subject::Account(name.clone())).await?;
        let standing =
            Arc::new(Standing { is_captain: false, ..Standing::clone(&appraisal.standing) });
        let anyones = RepositoryFacts::hypothetical(
            RepositoryName::example(),
            Namespace::Reserved,
            Visibility::Private,
            standing.clone(),
        );
        let loss = match self.push_to_own_namespace(&appraisal, name, standing).rule {
            _ if can::ManageRepository::decide(&appraisal.actor, &anyones, self.context.now())
                .allowed() =>
            {
                "still manages every repository, as a crew admin".to_owned()
            }
            rule if rule.allows() => format!(
                "keeps {name}/*, but reaches other private repositories only through a team or a grant"
            ),
            Rule::Barred => "is barred, and so loses all access to the registry".to_owned(),
            _ => format!(
                "is not crew with blob:write, and so cannot push even to {name}/*; only teams and grants still give access to private repositories"
            ),
        };
        Ok(format!(
            "without the captain's role, {name} can no longer change the crew, bars or quotas in the portal, and {loss}"
        ))
    }

    fn push_to_own_namespace(
        &self,
        Appraisal { actor, account, .. }: &Appraisal,
        name: &Username,
        standing: Arc<Standing>,
    ) -> Decision {
        let [_, own] = NamePattern::of_namespace(name);
        let owner =
            account.as_ref().map_or(Namespace::Reserved, |it| Namespace::Owned(it.id.clone()));
        let facts =
            RepositoryFacts::hypothetical(own.example(), owner, Visibility::Private, standing);
        can::Push::decide(actor, &facts, self.context.now())
    }
}
