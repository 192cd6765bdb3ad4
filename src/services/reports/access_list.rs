//! Lists everyone who can access a repository or an incident, and why. Database queries only find
//! the candidates; the access policy then decides for each candidate.

use futures_util::future::try_join_all;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Explanation, Reports, Verb};
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{Actor, Decision, Link, Permit, RepositoryFacts, Visibility, can};
use crate::services::hold::{Appraisal, Candidate, Subject};
use crate::services::seal;
use crate::types::{
    Cursor, Did, Flag, HandlePattern, LinkId, Page, PageRequest, Username, text_enum,
};

text_enum! {
    Audience {
        Anyone = "anyone",
        AnyAccount = "any_account",
        /// Anyone who has a viewer link.
        Link = "link",
        Account = "account",
        /// A DID that has no account yet.
        Did = "did",
        /// Anyone whose handle matches a pattern.
        Pattern = "pattern",
    }
}

#[derive(Serialize, ToSchema)]
pub struct Reach {
    pub audience: Audience,
    pub account: Option<Username>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
    pub ways: Vec<AllowedAction>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Way)]
pub struct AllowedAction {
    pub action: Verb,
    #[serde(flatten)]
    pub why: Explanation,
}

/// Selects the next page of subjects (account IDs, DIDs and handle patterns) that may have access
/// in the namespace `$1`. Each table is read through an index, so the cost does not grow with the
/// size of the crew. A crew DID is omitted if its account is already a candidate.
macro_rules! subjects {
    ($crew:literal) => {
        concat!(
            "WITH near (subject) AS (
                 SELECT captain_id FROM hold
                 UNION SELECT account_id FROM namespaces WHERE name = $1
                 UNION SELECT subject FROM repository_grants WHERE namespace IN ($1, '*') AND team_id IS NULL
                 UNION SELECT account_id FROM team_members WHERE team_id IN (
                     SELECT id FROM teams WHERE name = $1
                     UNION SELECT team_id FROM repository_grants WHERE namespace IN ($1, '*')))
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
    /// Lists who can access a repository. The first page starts with the access that needs no
    /// individual record: that of anonymous callers and of any signed-in account.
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
        // Evaluate the subjects concurrently, because resolving a handle may wait on a slow server.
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
                    &Candidate::new(None)?.into_unrestricted_actor(),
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

    /// Returns the access that `subject` (an account ID, a DID or a handle pattern) has, if any.
    async fn reach_of(
        &self,
        subject: &str,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        if let Ok(pattern) = subject.parse() {
            return self.reach_by_pattern(pattern, permit).await;
        }
        let account = sqlx::query_as(select_active!("(id = $1 OR did = $1)")).bind(subject);
        let (audience, candidate) =
            match (account.fetch_optional(self.context.store.reader()).await?, subject.parse()) {
                (Some(account), _) => (Audience::Account, account),
                (None, Ok(did)) if self.identity.find_by_did(&did).await?.is_none() => {
                    (Audience::Did, Candidate::new(Some(did))?)
                }
                (None, _) => return Ok(None),
            };
        self.reach_as(audience, &candidate.into_unrestricted_actor(), permit).await
    }

    async fn reach_as(
        &self,
        audience: Audience,
        actor: &Actor,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        let facts = self.hold.repository_facts(actor, permit.name.clone()).await?;
        self.reach_with(audience, actor, &facts)
    }

    async fn reach_by_pattern(
        &self,
        pattern: HandlePattern,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<Option<Reach>> {
        let Appraisal { actor, standing, .. } =
            self.hold.appraise(&Subject::Pattern(pattern.clone())).await?;
        let facts = RepositoryFacts { standing, ..RepositoryFacts::clone(permit) };
        let reach = self.reach_with(Audience::Pattern, &actor, &facts)?;
        Ok(reach.map(|reach| Reach { pattern: Some(pattern), ..reach }))
    }

    fn reach_with(
        &self,
        audience: Audience,
        actor: &Actor,
        facts: &RepositoryFacts,
    ) -> Result<Option<Reach>> {
        let decide = |verb: Verb| {
            Ok((verb, verb.on_repository()?.foresee(actor, facts, self.context.now())))
        };
        let decisions = [Verb::Pull, Verb::Push, Verb::Delete]
            .into_iter()
            .map(decide)
            .collect::<Result<_>>()?;
        Ok(Reach::of(audience, actor, decisions))
    }

    /// Lists who can access an incident. The list is not paginated, because an incident has at most
    /// 1,000 grants and 1,000 viewer links.
    pub async fn incident_reach(&self, permit: &Permit<can::ReadPrivate>) -> Result<Vec<Reach>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::AccessList));
        let (db, id) = (self.context.store.reader(), &permit.incident_id);
        let candidates = sqlx::query_as(select_active!(
            "id IN (
                 SELECT owner_id FROM incidents WHERE id = $1
                 UNION SELECT recipient_id FROM sharing_grants JOIN public_keys k ON k.id = public_key_id
                 WHERE incident_id = $1)"
        ));
        let mut candidates: Vec<Candidate> = candidates.bind(id).fetch_all(db).await?;
        candidates.sort_by(|a, b| a.username.cmp(&b.username));
        let mut found = Vec::new();
        for actor in candidates.into_iter().map(Candidate::into_unrestricted_actor) {
            let mut decisions = Vec::new();
            for verb in [Verb::Read, Verb::Download, Verb::Record, Verb::Share, Verb::Delete] {
                decisions.push((verb, self.decide_on_incident(&actor, verb, id.clone()).await?));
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
            let actor = Actor::Viewer(seal(Link { id: link_id, incident_id: id.clone(), live }));
            let mut decisions = Vec::new();
            for verb in [Verb::Read, Verb::Download] {
                decisions.push((verb, self.decide_on_incident(&actor, verb, id.clone()).await?));
            }
            found.extend(Reach::of(Audience::Link, &actor, decisions));
        }
        Ok(found)
    }
}

impl Reach {
    /// Returns the reasons for this access, merging consecutive actions that the same rule allows.
    pub fn reasons(&self) -> Vec<&Explanation> {
        let mut reasons: Vec<_> = self.ways.iter().map(|allowed| &allowed.why).collect();
        reasons.dedup_by_key(|why| why.rule);
        reasons
    }

    fn of(audience: Audience, actor: &Actor, decisions: Vec<(Verb, Decision)>) -> Option<Self> {
        let allowed = decisions.into_iter().filter(|(_, decision)| decision.allowed());
        let ways: Vec<_> =
            allowed.map(|(action, why)| AllowedAction { action, why: why.into() }).collect();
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
