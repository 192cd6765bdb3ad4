//! Whom an account trusts, and who trusts it.

use askama::Template;
use axum::extract::State;

use crate::audit::Action;
use crate::http::Web;
use crate::http::extract::Path;
use crate::http::html::render;
use crate::http::pages::{Form, Frame, Paging};
use crate::http::reply::Reply;
use crate::http::route::Route;
use crate::policy::{Permit, can};
use crate::sharing::{Invitation, Relationship, RelationshipState, Transition, VerifiedContact};
use crate::types::Page;

type Own = Permit<can::ManageContacts>;

pub fn routes() -> Vec<Route> {
    let step = |verb, transition, action, notice: &'static str| {
        let handler = async move |State(web): State<Web>, permit: Own, frame: Frame, Path(id)| {
            web.sharing.transition(&permit, &id, transition).await?;
            frame.done(notice)
        };
        Route::submit(format!("/account/contacts/{{relationship_id}}/{verb}"), handler)
            .does(action, "Answer or end an invitation")
    };
    let ended = "They are no longer your contact, and nothing more is delivered to them.";
    vec![
        Route::page("/account/contacts", page).does(Action::ContactRead, "Trusted contacts"),
        Route::submit("/account/contacts", invite).does(Action::ContactInvite, "Invite a contact"),
        step(
            "accept",
            Transition::Accept,
            Action::ContactAccept,
            "You are now their trusted contact.",
        ),
        step(
            "decline",
            Transition::Decline,
            Action::ContactDecline,
            "You are not their trusted contact.",
        ),
        step("revoke", Transition::Revoke, Action::ContactRevoke, ended),
    ]
}

#[derive(Template)]
#[template(path = "portal/contacts.html")]
struct ContactsPage {
    frame: Frame,
    relationships: Page<Relationship>,
    verified: Vec<VerifiedContact>,
}

impl ContactsPage {
    fn is_verified(&self, relationship: &Relationship) -> bool {
        self.verified.iter().any(|contact| contact.username == relationship.recipient_username)
    }
}

async fn page(State(web): State<Web>, permit: Own, frame: Frame, Paging(request): Paging) -> Reply {
    render(&ContactsPage {
        frame,
        relationships: web.sharing.relationships(&permit, &request).await?,
        verified: web.sharing.verified_contacts(&permit).await?,
    })
}

async fn invite(
    State(web): State<Web>,
    permit: Own,
    frame: Frame,
    Form(invitation): Form<Invitation>,
) -> Reply {
    let name = web.sharing.invite(&permit, invitation).await?.recipient_username;
    frame.done(format!(
        "{name} is invited. They are not notified, so tell them to look under Contacts."
    ))
}
