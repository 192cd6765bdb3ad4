//! The navigation tabs of the portal and the dashboard. A tab is shown only if the caller may open
//! it.

use super::context::root;
use crate::error::Result;
use crate::http::pipeline::Web;
use crate::policy::{Ability, Actor, HoldFacts, Listener, Server, can};

pub struct Tab {
    pub name: &'static str,
    pub path: String,
    pub is_current: bool,
}

pub async fn tabs(web: &Web, actor: &Actor, path: &str) -> Result<Vec<Tab>> {
    if actor.principal().is_none() || actor.pending_step().is_some() {
        return Ok(Vec::new());
    }
    let (listener, now) = (web.listener(), web.now());
    let hold = HoldFacts { standing: web.hold.standing(actor).await?, listener };
    let can_view_crew = can::ViewCrew::decide(actor, &hold, now).allowed();
    let is_operator = can::ViewOverview::decide(actor, &Server, now).allowed();
    let can_audit = can::Audit::decide(actor, &Server, now).allowed();
    // Each row has the tab's name, its path prefixes, and whether the tab is shown.
    let sections: &[(_, &[_], _)] = match listener {
        Listener::Public => &[
            ("Repositories", &["", "/repositories"], true),
            ("Incidents", &["/incidents", "/shared"], true),
            ("Safety", &["/safety"], true),
            ("Contacts", &["/contacts"], true),
            ("Crew", &["/crew", "/barred"], can_view_crew),
            ("Storage", &["/storage"], can_view_crew),
            ("Tokens & devices", &["/tokens", "/device"], true),
            ("ATProto", &["/atproto"], web.settings().atproto.is_some()),
            ("Security", &["/security"], true),
        ],
        Listener::Private => &[
            ("Overview", &[""], is_operator),
            ("Accounts", &["/accounts"], is_operator),
            ("Crew", &["/crew", "/barred"], can_view_crew),
            ("Roles", &["/roles"], is_operator),
            ("Repositories", &["/repositories"], is_operator),
            ("Storage", &["/storage"], is_operator),
            ("Incidents", &["/incidents"], is_operator),
            ("Break-glass", &["/break-glass"], is_operator && web.settings().break_glass.is_some()),
            ("Audit log", &["/audit"], can_audit),
            ("Explain", &["/explain"], can_audit),
            ("Access review", &["/review"], can_audit),
            ("Jobs", &["/jobs"], is_operator),
            ("Your security", &["/security"], can_audit),
        ],
    };
    let root = root(listener);
    let section =
        path.strip_prefix(root).map(|rest| rest.split('/').take(2).collect::<Vec<_>>().join("/"));
    let tab = |&(name, prefixes, _): &(&'static str, &[&str], bool)| Tab {
        name,
        path: format!("{root}{}", prefixes.first().unwrap_or(&"")),
        is_current: section.as_deref().is_some_and(|section| prefixes.contains(&section)),
    };
    Ok(sections.iter().filter(|(.., is_shown)| *is_shown).map(tab).collect())
}
