//! Everyone who can reach a repository or an incident, and through what. The store only says whom
//! it is worth asking about; the policy is then asked about each.

use futures_util::future::try_join_all;
use serde::Serialize;
use utoipa::ToSchema;

use super::explain::Someone;
use super::{Explanation, Reports, Verb};
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{
    Actor, Decision, Link, Permit, RepositoryAction, RepositoryFacts, Visibility, can,
};
use crate::services::hold::Person;
use crate::types::{
    Cursor, Did, Flag, HandlePattern, HandleStatus, LinkId, Page, PageRequest, Username, text_enum,
};

text_enum! {
    Audience {
        Anyone = "anyone",
        AnyAccount = "any_account",
        /// Whoever holds a viewer link.
        Link = "link",
        Account = "account",
        /// One that has no account yet.
        Did = "did",
        /// Whoever has a handle that matches.
        Pattern = "pattern",
    }
}

#[derive(Serialize, ToSchema)]
pub struct Reach {
    pub audience: Audience,
    pub account: Option<Username>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
    pub ways: Vec<AuthMethod>,
}

#[derive(Serialize, ToSchema)]
pub struct AuthMethod {
    pub action: Verb,
    #[serde(flatten)]
    pub why: Explanation,
}

/// Each source gives its next subjects from an index, so a large crew costs no more than a small one.
/// A DID is left out where its account is named too.
macro_rules! subjects {
    ($crew:literal) => {
        concat!(
            "WITH near (subject) AS (
                 SELECT captain_id FROM hold
                 UNION SELECT account_id FROM namespaces WHERE name = $1
                 UNION SELECT subject FROM repository_grants WHERE namespace = $1)
             SELECT subject FROM near WHERE subject > $2
             UNION SELECT subject FROM (
                 SELECT subject FROM crew WHERE subject > $2 AND subject <> '*' ",
            $crew,
            " AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.id = subject AND a.state <> 'active')
                 AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.did = subject AND a.id IN (SELECT subject FROM near))
                 ORDER BY subject LIMIT $3) next_crew
             ORDER BY 1 LIMIT $3"
        )
    };
}

macro_rules! select_active {
    ($rest:literal) => {
        concat!(
            "SELECT id, username, role, did, handle FROM accounts WHERE state = 'active' AND ",
            $rest
        )
    };
}

impl Reports {
    /// The first page begins with those who need no record of their own on any list.
    pub async fn repository_reach(
        &self,
        permit: &Permit<can::ManageRepository>,
        request: &PageRequest,
    ) -> Result<Page<Reach>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::AccessList));
        let sql = match permit.repository.as_ref().map(|it| it.visibility) {
            Some(Visibility::Private) => subjects!("AND role = 'admin'"),
            _ => subjects!(""),
        };
        let subjects = sqlx::query_scalar(sql)
            .bind(permit.name.namespace())
            .bind(&request.cursor.text)
            .bind(request.rows())
            .fetch_all(self.context.store.reader())
            .await?;
        let Page { items: subjects, next } =
            request.page(subjects, |it: &String| Cursor::named(it));
        // Side by side, since each handle may take a slow server to resolve.
        let named =
            try_join_all(subjects.iter().map(|subject| self.reach_of(subject, permit))).await?;
        let mut named: Vec<_> = named.into_iter().flatten().collect();
        named.sort_by(|a, b| (a.audience, &a.account).cmp(&(b.audience, &b.account)));
        named.dedup_by(|a, b| a.account.is_some() && a.account == b.account);

        let mut items = Vec::new();
        if request.cursor == Cursor::default() {
            items.extend(self.reach_as(Audience::Anyone, &Actor::Anonymous, permit).await?);
            items.extend(
                self.reach_as(
                    Audience::AnyAccount,
                    &Someone::new(None)?.at_their_fullest(),
                    permit,
                )
                .await?,
            );
        }
        items.extend(named);
        if let [anyone, any_account, ..] = &items[..]
            && any_account.audience == Audience::AnyAccount
            && any_account.ways.len() == anyone.ways.len()
        {
            items.remove(1);
        }
        Ok(Page { items, next })
    }

    /// `subject` is an account's ID, a DID or a pattern.
    async fn reach_of(
        &self,
        subject: &str,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        if let Ok(pattern) = subject.parse() {
            return self.reach_by_pattern(pattern, permit).await;
        }
        let account = sqlx::query_as(select_active!("(id = $1 OR did = $1)")).bind(subject);
        let (audience, someone) =
            match (account.fetch_optional(self.context.store.reader()).await?, subject.parse()) {
                (Some(account), _) => (Audience::Account, account),
                (None, Ok(did)) if self.identity.find_by_did(&did).await?.is_none() => {
                    (Audience::Did, Someone::new(Some(did))?)
                }
                (None, _) => return Ok(None),
            };
        self.reach_as(audience, &someone.at_their_fullest(), permit).await
    }

    async fn reach_as(
        &self,
        audience: Audience,
        actor: &Actor,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        let mut decisions = Vec::new();
        for verb in [Verb::Pull, Verb::Push, Verb::Delete] {
            decisions.push((verb, self.on_repository(actor, verb, permit.name.clone()).await?));
        }
        Ok(Reach::of(audience, actor, decisions))
    }

    async fn reach_by_pattern(
        &self,
        pattern: HandlePattern,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        let (actor, mut facts) =
            (Someone::new(None)?.at_their_fullest(), RepositoryFacts::clone(permit));
        let handle = pattern.example().map_or(HandleStatus::None, HandleStatus::Verified);
        facts.standing = self
            .hold
            .standing_of(Person { account_id: actor.account_id().cloned(), did: None, handle })
            .await?;
        let actions = [
            (Verb::Pull, RepositoryAction::Pull),
            (Verb::Push, RepositoryAction::Push),
            (Verb::Delete, RepositoryAction::Delete),
        ];
        let decisions =
            actions.map(|(verb, action)| (verb, action.decide(&actor, &facts, self.context.now())));
        Ok(Reach::of(Audience::Pattern, &actor, decisions.into())
            .map(|reach| Reach { pattern: Some(pattern), ..reach }))
    }

    /// All of them: an incident has at most a thousand grants and a thousand links.
    pub async fn incident_reach(&self, permit: &Permit<can::ReadPrivate>) -> Result<Vec<Reach>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::AccessList));
        let (db, id) = (self.context.store.reader(), &permit.incident_id);
        let candidates = sqlx::query_as(select_active!(
            "id IN (
                 SELECT owner_id FROM incidents WHERE id = $1
                 UNION SELECT recipient_id FROM sharing_grants JOIN public_keys k ON k.id = public_key_id
                 WHERE incident_id = $1)"
        ));
        let mut candidates: Vec<Someone> = candidates.bind(id).fetch_all(db).await?;
        candidates.sort_by(|a, b| a.username.cmp(&b.username));
        let mut found = Vec::new();
        for actor in candidates.into_iter().map(Someone::at_their_fullest) {
            let mut decisions = Vec::new();
            for verb in [Verb::Read, Verb::Download, Verb::Record, Verb::Share, Verb::Delete] {
                decisions.push((verb, self.on_incident(&actor, verb, id.clone()).await?));
            }
            found.extend(Reach::of(Audience::Account, &actor, decisions));
        }

        let links = sqlx::query_as(
            "SELECT id, live FROM viewer_links
             WHERE incident_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)
             ORDER BY created_at, id",
        );
        let links: Vec<(LinkId, Flag)> =
            links.bind(id).bind(self.context.now()).fetch_all(db).await?;
        for (link_id, Flag(live)) in links {
            let actor = Actor::Viewer(Link { id: link_id, incident_id: id.clone(), live }.into());
            let mut decisions = Vec::new();
            for verb in [Verb::Read, Verb::Download] {
                decisions.push((verb, self.on_incident(&actor, verb, id.clone()).await?));
            }
            found.extend(Reach::of(Audience::Link, &actor, decisions));
        }
        Ok(found)
    }
}

impl Reach {
    /// Each reason once, however many actions it allows.
    pub fn reasons(&self) -> Vec<&Explanation> {
        let mut reasons: Vec<_> = self.ways.iter().map(|way| &way.why).collect();
        reasons.dedup_by_key(|why| why.rule);
        reasons
    }

    fn of(audience: Audience, actor: &Actor, decisions: Vec<(Verb, Decision)>) -> Option<Self> {
        let allowed = decisions.into_iter().filter(|(_, decision)| decision.allowed());
        let ways: Vec<_> =
            allowed.map(|(action, why)| AuthMethod { action, why: why.into() }).collect();
        let account = actor.principal().filter(|_| audience == Audience::Account);
        let account = account.map(|it| it.username.clone());
        (!ways.is_empty()).then_some(Self {
            audience,
            account,
            did: actor.did().cloned(),
            pattern: None,
            ways,
        })
    }
}
