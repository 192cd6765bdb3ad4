//! Trusted contacts, and public keys.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, ok, page};
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{
    Invitation, KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey, Relationship, Transition,
};
use crate::types::{PageRequest, PublicKeyId, RelationshipId};

const RELATIONSHIPS: &str = "/v1/trusted-contact-relationships";
const RELATIONSHIP: &str = "trusted_contact_relationship";

pub fn routes() -> Vec<Route> {
    let own =
        Keys { kind: KeyKind::Own, one: "account_recipient_key", many: "account_recipient_keys" };
    let contacts =
        Keys { kind: KeyKind::Contact, one: "contact_public_key", many: "contact_public_keys" };
    [
        relationship_routes(),
        own.routes("/v1/account-recipient-keys"),
        contacts.routes("/v1/contact-public-keys"),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn relationship_routes() -> Vec<Route> {
    let step = |verb, transition, action, summary| {
        let handler = async move |State(web): State<Web>,
                                  permit: Permit<can::ManageContacts>,
                                  Path(id),
                                  _: JsonBody<NoFields>| {
            ok(named(RELATIONSHIP, web.sharing.transition(&permit, &id, transition).await?))
        };
        Route::post(
            format!("{RELATIONSHIPS}/{{relationship_id}}/{verb}"),
            handler,
            StepUp::NotRequired,
        )
        .does(action, summary)
        .json::<NoFields>()
        .reply_named::<Relationship>(RELATIONSHIP)
    };
    vec![
        Route::post(RELATIONSHIPS, invite, StepUp::NotRequired)
            .does(Action::ContactInvite, "Ask an account to be a trusted contact")
            .json::<Invitation>()
            .status(201)
            .reply_named::<Relationship>(RELATIONSHIP),
        Route::get(RELATIONSHIPS, relationships)
            .does(Action::ContactRead, "List the relationships that the caller is a party to")
            .reply_page::<Relationship>("trusted_contact_relationships"),
        Route::get(format!("{RELATIONSHIPS}/{{relationship_id}}"), relationship)
            .does(Action::ContactRead, "Read a relationship")
            .reply_named::<Relationship>(RELATIONSHIP),
        step("accept", Transition::Accept, Action::ContactAccept, "Agree to be a trusted contact"),
        step("decline", Transition::Decline, Action::ContactDecline, "Refuse, or step down"),
        step(
            "revoke",
            Transition::Revoke,
            Action::ContactRevoke,
            "Stop all future delivery. What was downloaded stays downloaded",
        ),
        Route::post(
            format!("{RELATIONSHIPS}/{{relationship_id}}/replace"),
            replace_contact,
            StepUp::NotRequired,
        )
        .does(Action::ContactReplace, "End a relationship, and invite someone in its place")
        .json::<Invitation>()
        .status(201)
        .reply_named::<Relationship>(RELATIONSHIP),
    ]
}

async fn invite(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    JsonBody(invitation): JsonBody<Invitation>,
) -> Reply {
    created(named(RELATIONSHIP, web.sharing.invite(&permit, invitation).await?))
}

async fn relationships(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("trusted_contact_relationships", web.sharing.relationships(&permit, &request).await?)
}

async fn relationship(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Path(id): Path<RelationshipId>,
) -> Reply {
    ok(named(RELATIONSHIP, web.sharing.relationship(&permit, &id).await?))
}

async fn replace_contact(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Path(id): Path<RelationshipId>,
    JsonBody(invitation): JsonBody<Invitation>,
) -> Reply {
    created(named(RELATIONSHIP, web.sharing.replace_contact(&permit, &id, invitation).await?))
}

/// Both kinds of key have the same routes and the same life cycle.
#[derive(Clone, Copy)]
struct Keys {
    kind: KeyKind,
    one: &'static str,
    many: &'static str,
}

impl Keys {
    fn routes(self, path: &str) -> Vec<Route> {
        let Self { kind, one, many } = self;
        let add = async move |State(web): State<Web>,
                              permit: Permit<can::ManageContacts>,
                              JsonBody(new)| {
            created(named(one, web.sharing.add_key(&permit, kind, new).await?))
        };
        let list = async move |State(web): State<Web>,
                               permit: Permit<can::BrowseEvidence>,
                               Query(request)| {
            page(many, web.sharing.keys(&permit, kind, &request).await?)
        };
        let read = async move |State(web): State<Web>,
                               permit: Permit<can::ManageContacts>,
                               Path(id): Path<PublicKeyId>| {
            ok(named(one, web.sharing.key(&permit, kind, &id).await?))
        };
        let change = async move |State(web): State<Web>,
                                 permit: Permit<can::ManageContacts>,
                                 Path(id),
                                 JsonBody(change)| {
            ok(named(one, web.sharing.change_key(&permit, kind, &id, change).await?))
        };
        let replace = async move |State(web): State<Web>,
                                  permit: Permit<can::ManageContacts>,
                                  Path(id),
                                  JsonBody(new)| {
            created(named(one, web.sharing.replace_key(&permit, kind, &id, new).await?))
        };
        let end = |state| {
            async move |State(web): State<Web>,
                        permit: Permit<can::ManageContacts>,
                        Path(id),
                        _: JsonBody<NoFields>| {
                let change = KeyChange { display_label: None, key_state: Some(state) };
                ok(named(one, web.sharing.change_key(&permit, kind, &id, change).await?))
            }
        };

        let by_id = format!("{path}/{{key_id}}");
        let for_one = [
            Route::post(path, add, StepUp::NotRequired)
                .does(Action::KeyAdd, "Register a public key")
                .json::<NewPublicKey>()
                .status(201),
            Route::get(&by_id, read).does(Action::KeyRead, "Read a public key"),
            Route::patch(&by_id, change, StepUp::NotRequired)
                .does(Action::KeyUpdate, "Change a key's label or state")
                .json::<KeyChange>(),
            Route::post(format!("{by_id}/revoke"), end(KeyState::Revoked), StepUp::NotRequired)
                .does(Action::KeyUpdate, "Stop using a key, for good")
                .json::<NoFields>(),
            Route::post(format!("{by_id}/lost"), end(KeyState::Lost), StepUp::NotRequired)
                .does(Action::KeyUpdate, "Declare that a key's private half is lost")
                .json::<NoFields>(),
            Route::post(format!("{by_id}/replace"), replace, StepUp::NotRequired)
                .does(Action::KeyReplace, "End a key, and register its successor")
                .json::<NewPublicKey>()
                .status(201),
        ];
        let list = Route::get(path, list)
            .does(Action::KeyRead, "List public keys")
            .accepts(Accepts::SessionOrToken)
            .reply_page::<PublicKey>(many);
        for_one.map(|route| route.reply_named::<PublicKey>(one)).into_iter().chain([list]).collect()
    }
}
