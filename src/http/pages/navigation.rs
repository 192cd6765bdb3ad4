//! What a signed-in person is shown: which halves of Purser concern them, and the navigation tabs. A tab
//! is shown only if the caller may open it.

use super::context::root;
use crate::error::Result;
use crate::http::pipeline::Web;
use crate::http::pipeline::route::Feature;
use crate::policy::{Ability, Actor, HoldFacts, Listener, Server, can};
use crate::services::sharing::SafetyUse;

#[derive(Default)]
pub struct Audience {
    /// Whether the person can use the registry. Pages show its terms, and shell commands, only if so.
    pub uses_registry: bool,
    /// Whether anyone may pull a repository that is not private. Visitors see no others.
    pub registry_is_public: bool,
    pub safety: SafetyUse,
    can_view_crew: bool,
    has_teams: bool,
}

pub struct Tab {
    pub name: &'static str,
    pub path: String,
    pub is_current: bool,
}

fn is_signed_in(actor: &Actor) -> bool {
    actor.principal().is_some() && actor.pending_step().is_none()
}

impl Audience {
    pub async fn of(web: &Web, actor: &Actor) -> Result<Self> {
        if !is_signed_in(actor) {
            return Ok(Self { registry_is_public: true, ..Self::default() });
        }
        let (listener, settings, now) = (web.listener(), web.settings(), web.now());
        let hold = HoldFacts { standing: web.hold.standing(actor).await?, listener };
        let is_dashboard = listener == Listener::Private;
        let safety = match settings.evidence_enabled && !is_dashboard {
            true => web.sharing.safety_use(&web.permit_on_own_account(actor)?).await?,
            false => SafetyUse::default(),
        };
        Ok(Self {
            uses_registry: settings.registry_enabled
                && (is_dashboard || can::UseRegistry::decide(actor, &hold, now).allowed()),
            registry_is_public: hold.standing.hold_is_public,
            can_view_crew: can::ViewCrew::decide(actor, &hold, now).allowed(),
            has_teams: hold.standing.teams(now).next().is_some() && !is_dashboard
                || can::ManageTeams::decide(actor, &hold, now).allowed(),
            safety,
        })
    }
}

pub fn tabs(web: &Web, actor: &Actor, audience: &Audience, path: &str) -> Vec<Tab> {
    if !is_signed_in(actor) {
        return Vec::new();
    }
    let (listener, settings, now) = (web.listener(), web.settings(), web.now());
    let Audience { uses_registry, can_view_crew, has_teams, .. } = *audience;
    let is_operator = can::ViewOverview::decide(actor, &Server, now).allowed();
    let can_audit = can::Audit::decide(actor, &Server, now).allowed();
    let is_contact = settings.evidence_enabled && actor.is_contact_only();
    let can_record = settings.evidence_enabled && !actor.is_contact_only();
    let shows_all_of_safety = can_record && (audience.safety.is_in_use.0 || !uses_registry);
    // Each row has the tab's name, its path prefixes, and whether the tab is shown.
    let sections: &[(_, &[_], _)] = match listener {
        Listener::Public => &[
            ("Repositories", &["", "/repositories", "/r"], uses_registry),
            ("Safety", &["/safety"], can_record),
            ("Recordings", &["/incidents", "/shared"], shows_all_of_safety),
            ("Shared with you", &["/shared"], is_contact),
            ("Contacts", &["/contacts"], shows_all_of_safety || is_contact),
            ("Your key", &["/safety/key", "/safety"], is_contact),
            ("Teams", &["/teams"], has_teams),
            ("Crew", &["/crew", "/barred"], can_view_crew),
            ("Storage", &["/storage"], can_view_crew && uses_registry),
            ("Tokens", &["/tokens"], uses_registry),
            ("Devices", &["/devices", "/device"], true),
            (
                "ATProto",
                &["/atproto"],
                settings.atproto.is_some() && (uses_registry || actor.did().is_some()),
            ),
            ("Security", &["/security"], true),
        ],
        Listener::Private => &[
            ("Overview", &[""], is_operator),
            ("Accounts", &["/accounts"], is_operator),
            ("Teams", &["/teams"], has_teams),
            ("Crew", &["/crew", "/barred"], can_view_crew),
            ("Roles", &["/roles"], is_operator),
            ("Repositories", &["/repositories", "/r"], is_operator && uses_registry),
            ("Storage", &["/storage"], is_operator && uses_registry),
            ("Incidents", &["/incidents"], is_operator && settings.evidence_enabled),
            (
                "Break-glass",
                &["/break-glass"],
                is_operator && Feature::BreakGlass.is_enabled(settings),
            ),
            ("Audit log", &["/audit"], can_audit),
            ("Explain", &["/explain"], can_audit),
            ("Access review", &["/review"], can_audit),
            ("Jobs", &["/jobs"], is_operator),
            ("Your security", &["/security"], can_audit),
        ],
    };
    let root = root(listener);
    let section = path
        .strip_prefix(root)
        .or(path.starts_with("/r/").then_some(path))
        .map(|rest| rest.split('/').take(2).collect::<Vec<_>>().join("/"));
    let tab = |&(name, prefixes, _): &(&'static str, &[&str], bool)| Tab {
        name,
        path: format!("{root}{}", prefixes.first().unwrap_or(&"")),
        is_current: section.as_deref().is_some_and(|section| prefixes.contains(&section)),
    };
    sections.iter().filter(|(.., is_shown)| *is_shown).map(tab).collect()
}
