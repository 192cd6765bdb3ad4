//! Invitation links for trusted contacts, and the owner's list of verified contacts.

use axum::extract::State;

use super::joining::MailedToken;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{
    ContactInvitation, InvitationAcceptance, InvitationPreview, MintedInvitation, NewInvitation,
    VerifiedContacts, VerifiedListChange,
};
use crate::types::InvitationId;

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/v1/contact-invitations{rest}");
    vec![
        Route::post(at(""), create, StepUp::Required)
            .does(Action::ContactLinkAdd, "Create an invitation link for a trusted contact")
            .json::<NewInvitation>()
            .status(201)
            .reply::<MintedInvitation>(),
        Route::get(at(""), list)
            .does(Action::ContactLinkRead, "List the caller's open invitation links")
            .reply_named::<Vec<ContactInvitation>>("contact_invitations"),
        Route::delete(at("/{invitation_id}"), withdraw, StepUp::NotRequired)
            .does(Action::ContactLinkRevoke, "Withdraw an invitation link"),
        Route::post(at("/preview"), preview, StepUp::NotRequired)
            .does(Action::ContactLinkRead, "Find out whose invitation link a token belongs to")
            .accepts(Accepts::Nothing)
            .rate(RateClass::Viewer)
            .json::<MailedToken>()
            .reply::<InvitationPreview>(),
        Route::post(at("/accept"), accept, StepUp::NotRequired)
            .does(
                Action::ContactAccept,
                "Accept an invitation link, with a proof of the caller's key",
            )
            .json::<InvitationAcceptance>()
            .status(204),
        Route::get("/v1/verified-contacts", verified)
            .does(
                Action::ContactRead,
                "Read the verified list, with the keys and invitations that it covers",
            )
            .or_token()
            .reply::<VerifiedContacts>(),
        Route::put("/v1/verified-contacts", set_verified, StepUp::NotRequired)
            .does(Action::VerifiedListSet, "Replace the verified list")
            .json::<VerifiedListChange>()
            .status(204),
    ]
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::ManageSafety>,
    JsonBody(new): JsonBody<NewInvitation>,
) -> Reply {
    created(web.sharing.create_invitation(&permit, new).await?)
}

async fn list(State(web): State<Web>, permit: Permit<can::ManageContacts>) -> Reply {
    ok(named("contact_invitations", web.sharing.open_invitations(&permit).await?))
}

async fn withdraw(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Path(id): Path<InvitationId>,
) -> Reply {
    web.sharing.withdraw_invitation(&permit, &id).await?;
    no_content()
}

async fn preview(State(web): State<Web>, JsonBody(link): JsonBody<MailedToken>) -> Reply {
    ok(web.sharing.preview_invitation(&link.token).await?)
}

async fn accept(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    JsonBody(acceptance): JsonBody<InvitationAcceptance>,
) -> Reply {
    web.sharing.accept_invitation(&permit, acceptance).await?;
    no_content()
}

async fn verified(State(web): State<Web>, permit: Permit<can::BrowseEvidence>) -> Reply {
    ok(web.sharing.verified_contacts(&permit).await?)
}

async fn set_verified(
    State(web): State<Web>,
    permit: Permit<can::ManageSafety>,
    JsonBody(change): JsonBody<VerifiedListChange>,
) -> Reply {
    web.sharing.set_verified_list(&permit, change).await?;
    no_content()
}
