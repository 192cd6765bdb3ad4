//! The page for an account's trusted contacts, the invitations it has received, and its alert
//! address.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::http::v1::escalation::{AddressCode, NewAddress};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{Account, AlertAddress, ProfileChange};
use crate::services::sharing::{
    ContactInvitation, Invitation, Readiness, Recipient, Relationship, RelationshipState,
    Transition,
};
use crate::types::{InvitationId, Page};

pub fn routes() -> Vec<Route> {
    let transition_route = |verb, transition, action, notice: &'static str| {
        let handler = async move |State(web): State<Web>,
                                  permit: Permit<can::ManageContacts>,
                                  context: PageContext,
                                  Path(id)| {
            web.sharing.transition(&permit, &id, transition).await?;
            context.done(notice)
        };
        Route::submit(
            format!("/account/contacts/{{relationship_id}}/{verb}"),
            handler,
            StepUp::NotRequired,
        )
        .does(action, "Accept, decline or revoke a contact invitation")
    };
    let revoked_notice = "They are no longer your contact, and nothing more is delivered to them.";
    vec![
        Route::page("/account/contacts", page).does(Action::ContactRead, "List trusted contacts"),
        Route::submit("/account/contacts", invite, StepUp::NotRequired)
            .does(Action::ContactInvite, "Invite a contact"),
        transition_route(
            "accept",
            Transition::Accept,
            Action::ContactAccept,
            "You are now their trusted contact.",
        ),
        transition_route(
            "decline",
            Transition::Decline,
            Action::ContactDecline,
            "You are not their trusted contact.",
        )
        .confirms("Decline to be their contact", "You will not be alerted if they need help."),
        transition_route("revoke", Transition::Revoke, Action::ContactRevoke, revoked_notice)
            .confirms(
                "Remove this contact",
                "They will not be alerted, and lose access to what you shared.",
            ),
        Route::submit(
            "/account/contacts/links/{invitation_id}/withdraw",
            withdraw,
            StepUp::NotRequired,
        )
        .does(Action::ContactLinkRevoke, "Withdraw an invitation link")
        .confirms("Withdraw this link", "Nobody can become your contact through it any more."),
        Route::submit("/account/contacts/name", rename, StepUp::NotRequired)
            .does(Action::AccountUpdate, "Change your display name"),
        Route::submit("/account/contacts/address", propose_address, StepUp::NotRequired)
            .does(Action::AddressChallenge, "Email a code to a new alert address")
            .rate(RateClass::SignIn),
        Route::submit("/account/contacts/address/code", confirm_address, StepUp::NotRequired)
            .does(Action::AddressSet, "Confirm the alert address")
            .rate(RateClass::SignIn),
        Route::submit("/account/contacts/address/remove", remove_address, StepUp::NotRequired)
            .does(Action::AddressRemove, "Remove the alert address")
            .confirms("Remove this address", "Alerts stop going to it."),
    ]
}

#[derive(Template)]
#[template(path = "portal/contacts.html")]
struct ContactsPage {
    context: PageContext,
    relationships: Page<Relationship>,
    readiness: Readiness,
    links: Vec<ContactInvitation>,
    account: Account,
    address: AlertAddress,
}

impl ContactsPage {
    /// Returns the relationships that have not ended, on the side where the account is or is not the owner.
    fn side(&self, as_owner: bool) -> Vec<&Relationship> {
        let is_shown = |it: &&Relationship| {
            (it.owner_account_id == self.account.id) == as_owner
                && matches!(
                    it.relationship_state,
                    RelationshipState::Pending | RelationshipState::Active
                )
        };
        self.relationships.items.iter().filter(is_shown).collect()
    }

    fn recipient(&self, relationship: &Relationship) -> Option<&Recipient> {
        self.readiness
            .recipients
            .iter()
            .find(|it| it.key.account_id == relationship.recipient_account_id)
    }
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&ContactsPage {
        context,
        relationships: web.sharing.relationships(&permit, &request).await?,
        readiness: web.sharing.contacts(&permit).await?,
        links: web.sharing.open_invitations(&permit).await?,
        account: web.identity.account(&permit).await?,
        address: web.identity.alert_address(&permit).await?,
    })
}

async fn invite(
    State(web): State<Web>,
    permit: Permit<can::ManageSafety>,
    context: PageContext,
    Form(invitation): Form<Invitation>,
) -> Reply {
    let name = web.sharing.invite(&permit, invitation).await?.recipient_username;
    context.done(format!("{name} is invited, and can accept under Contacts. They are emailed only if they have given an address."))
}

async fn withdraw(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Path(id): Path<InvitationId>,
) -> Reply {
    web.sharing.withdraw_invitation(&permit, &id).await?;
    context.done("That link no longer works.")
}

async fn rename(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Form(change): Form<ProfileChange>,
) -> Reply {
    web.identity.change_profile(&permit, change).await?;
    context.done("Your name is saved.")
}

async fn propose_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(new): Form<NewAddress>,
) -> Reply {
    web.identity.propose_alert_address(&permit, &new.email).await?;
    context.done_at("/account/contacts?mailed=yes", "A code is on its way to that address.")
}

async fn confirm_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(given): Form<AddressCode>,
) -> Reply {
    web.identity.confirm_alert_address(&permit, &given.code).await?;
    context.done_at("/account/contacts", "Alerts will go to that address.")
}

async fn remove_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
) -> Reply {
    web.identity.remove_alert_address(&permit).await?;
    context.done("That address was removed.")
}
