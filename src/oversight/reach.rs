//! Everyone who can reach a repository or an incident, and through what. The store only says whom
//! it is worth asking about; the policy is then asked about each.

use serde::Serialize;
use utoipa::ToSchema;

use super::explain::at_its_fullest;
use super::{Explanation, Oversight, Verb};
use crate::audit::{Action, Entry};
use crate::error::Result;
use crate::policy::{Actor, Decision, Link, Permit, Role, Visibility, can};
use crate::types::{AccountId, Cursor, Flag, LinkId, Page, PageRequest, Username, text_enum};

text_enum! {
    Audience {
        Anyone = "anyone",
        AnyAccount = "any_account",
        /// Whoever holds a viewer link.
        Link = "link",
        Account = "account",
    }
}

#[derive(Serialize, ToSchema)]
pub struct Reach {
    pub audience: Audience,
    pub account: Option<Username>,
    pub ways: Vec<Way>,
}

#[derive(Serialize, ToSchema)]
pub struct Way {
    pub action: Verb,
    #[serde(flatten)]
    pub why: Explanation,
}

type Candidate = (AccountId, Username, Role);

/// Each source gives its next IDs from an index, so a large crew costs no more than a small one.
macro_rules! candidates {
    ($crew:literal) => {
        concat!(
            "SELECT id, username, role FROM accounts WHERE id > $2 AND state = 'active' AND id IN (
                 SELECT captain_id FROM hold
                 UNION SELECT account_id FROM namespaces WHERE name = $1
                 UNION SELECT account_id FROM repository_grants WHERE namespace = $1
                 UNION SELECT account_id FROM (
                     SELECT account_id FROM crew JOIN accounts a ON a.id = account_id
                     WHERE account_id > $2 AND a.state = 'active' ",
            $crew,
            " ORDER BY account_id LIMIT $3) next_crew
             ) ORDER BY id LIMIT $3"
        )
    };
}

impl Oversight {
    /// The first page begins with those who need no account of their own on any list.
    pub async fn repository_reach(
        &self,
        permit: &Permit<can::ManageRepository>,
        request: &PageRequest,
    ) -> Result<Page<Reach>> {
        self.base.audit.count(Entry::allowed(permit, Action::AccessList));
        let mut asked = Vec::new();
        if request.cursor == Cursor::default() {
            let nobody_special =
                at_its_fullest(AccountId::generate(), "anybody".parse()?, Role::User);
            asked.push((Audience::Anyone, Actor::Anonymous));
            asked.push((Audience::AnyAccount, nobody_special));
        }
        let sql = match permit.repository.as_ref().map(|it| it.visibility) {
            Some(Visibility::Private) => candidates!("AND crew.role = 'admin'"),
            _ => candidates!(""),
        };
        let candidates = sqlx::query_as(sql)
            .bind(permit.name.namespace())
            .bind(&request.cursor.text)
            .bind(request.rows())
            .fetch_all(self.base.store.reader())
            .await?;
        let Page { items, next } =
            request.page(candidates, |(id, ..): &Candidate| Cursor::named(id));
        asked.extend(by_name(items));

        let mut items = Vec::new();
        for (audience, actor) in asked {
            let mut decisions = Vec::new();
            for verb in [Verb::Pull, Verb::Push, Verb::Delete] {
                decisions
                    .push((verb, self.on_repository(&actor, verb, permit.name.clone()).await?));
            }
            items.extend(Reach::of(audience, &actor, decisions));
        }
        if let [anyone, any_account, ..] = &items[..]
            && any_account.audience == Audience::AnyAccount
            && any_account.ways.len() == anyone.ways.len()
        {
            items.remove(1);
        }
        Ok(Page { items, next })
    }

    /// All of them: an incident has at most a thousand grants and a thousand links.
    pub async fn incident_reach(&self, permit: &Permit<can::ReadPrivate>) -> Result<Vec<Reach>> {
        self.base.audit.count(Entry::allowed(permit, Action::AccessList));
        let (db, id) = (self.base.store.reader(), &permit.incident_id);
        let candidates = sqlx::query_as(
            "SELECT id, username, role FROM accounts WHERE state = 'active' AND id IN (
                 SELECT owner_id FROM incidents WHERE id = $1
                 UNION SELECT recipient_id FROM sharing_grants JOIN public_keys k ON k.id = public_key_id
                 WHERE incident_id = $1)",
        );
        let mut found = Vec::new();
        for (audience, actor) in by_name(candidates.bind(id).fetch_all(db).await?) {
            let mut decisions = Vec::new();
            for verb in [Verb::Read, Verb::Download, Verb::Record, Verb::Share, Verb::Delete] {
                decisions.push((verb, self.on_incident(&actor, verb, id.clone()).await?));
            }
            found.extend(Reach::of(audience, &actor, decisions));
        }

        let links = sqlx::query_as(
            "SELECT id, live FROM viewer_links
             WHERE incident_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)
             ORDER BY created_at, id",
        );
        let links: Vec<(LinkId, Flag)> = links.bind(id).bind(self.base.now()).fetch_all(db).await?;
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

fn by_name(mut candidates: Vec<Candidate>) -> impl Iterator<Item = (Audience, Actor)> {
    candidates.sort_by(|a, b| a.1.cmp(&b.1));
    candidates
        .into_iter()
        .map(|(id, name, role)| (Audience::Account, at_its_fullest(id, name, role)))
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
        let ways: Vec<_> = allowed.map(|(action, why)| Way { action, why: why.into() }).collect();
        let account = actor.principal().filter(|_| audience == Audience::Account);
        let account = account.map(|it| it.username.clone());
        (!ways.is_empty()).then_some(Self { audience, account, ways })
    }
}
