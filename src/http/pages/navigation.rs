//! The sections of the portal and of the dashboard. One is offered only to those it would let in.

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
    let sees_crew = can::ViewCrew::decide(actor, &hold, now).allowed();
    let operates = can::ViewOverview::decide(actor, &Server, now).allowed();
    let audits = can::Audit::decide(actor, &Server, now).allowed();
    // A name, the first parts of its paths, and whether it is offered.
    let sections: &[(_, &[_], _)] = match listener {
        Listener::Public => &[
            ("Repositories", &["", "/repositories"], true),
            ("Incidents", &["/incidents", "/shared"], true),
            ("Safety", &["/safety"], true),
            ("Contacts", &["/contacts"], true),
            ("Crew", &["/crew", "/barred"], sees_crew),
            ("Storage", &["/storage"], sees_crew),
            ("Tokens & devices", &["/tokens", "/device"], true),
            ("ATProto", &["/atproto"], web.settings().atproto.is_some()),
            ("Security", &["/security"], true),
        ],
        Listener::Private => &[
            ("Overview", &[""], operates),
            ("Accounts", &["/accounts"], operates),
            ("Crew", &["/crew", "/barred"], sees_crew),
            ("Roles", &["/roles"], operates),
            ("Repositories", &["/repositories"], operates),
            ("Storage", &["/storage"], operates),
            ("Incidents", &["/incidents"], operates),
            ("Break-glass", &["/break-glass"], operates && web.settings().break_glass.is_some()),
            ("Audit log", &["/audit"], audits),
            ("Explain", &["/explain"], audits),
            ("Access review", &["/review"], audits),
            ("Jobs", &["/jobs"], operates),
            ("Your security", &["/security"], audits),
        ],
    };
    let root = root(listener);
    let section =
        path.strip_prefix(root).map(|rest| rest.split('/').take(2).collect::<Vec<_>>().join("/"));
    let tab = |&(name, parts, _): &(&'static str, &[&str], bool)| Tab {
        name,
        path: format!("{root}{}", parts.first().unwrap_or(&"")),
        is_current: section.as_deref().is_some_and(|section| parts.contains(&section)),
    };
    Ok(sections.iter().filter(|(.., is_offered)| *is_offered).map(tab).collect())
}
