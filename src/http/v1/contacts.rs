//! Trusted contact relationships, and the public keys that media keys are wrapped for.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{
    Invitation, KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey, Relationship, Transition,
};
use crate::types::{PageRequest, PublicKeyId, RelationshipId};

const RELATIONSHIPS: &str = "/v1/trusted-contact-relationships";
const RELATIONSHIP: &str = "trusted_contact_relationship";

pub fn routes() -> Vec<Route> {
    let own_keys = KeyRoutes {
        kind: KeyKind::Own,
        singular: "account_recipient_key",
        plural: "account_recipient_keys",
    };
    let contact_keys = KeyRoutes {
        kind: KeyKind::Contact,
        singular: "contact_public_key",
        plural: "contact_public_keys",
    };
    [
        relationship_routes(),
        own_keys.routes("/v1/account-recipient-keys"),
        contact_keys.routes("/v1/contact-public-keys"),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn relationship_routes() -> Vec<Route> {
    let transition_route = |verb, transition, action, summary| {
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
            .does(Action::ContactInvite, "Invite an account to be a trusted contact")
            .json::<Invitation>()
            .status(201)
            .reply_named::<Relationship>(RELATIONSHIP),
        Route::get(RELATIONSHIPS, relationships)
            .does(
                Action::ContactRead,
                "List the caller's trusted contact relationships, on either side",
            )
            .reply_page::<Relationship>("trusted_contact_relationships"),
        Route::get(format!("{RELATIONSHIPS}/{{relationship_id}}"), relationship)
            .does(Action::ContactRead, "Read a trusted contact relationship")
            .reply_named::<Relationship>(RELATIONSHIP),
        transition_route(
            "accept",
            Transition::Accept,
            Action::ContactAccept,
            "Accept an invitation to be a trusted contact",
        ),
        transition_route(
            "decline",
            Transition::Decline,
            Action::ContactDecline,
            "Decline an invitation, or stop being a trusted contact",
        ),
        transition_route(
            "revoke",
            Transition::Revoke,
            Action::ContactRevoke,
            "Revoke a trusted contact. Data already downloaded cannot be recalled",
        ),
        Route::post(
            format!("{RELATIONSHIPS}/{{relationship_id}}/replace"),
            replace_contact,
            StepUp::NotRequired,
        )
        .does(Action::ContactReplace, "End a trusted contact relationship and invite a replacement")
        .json::<Invitation>()
        .status(201)
        .reply_named::<Relationship>(RELATIONSHIP),
    ]
}

async fn invite(
    State(web): State<Web>,
    permit: Permit<can::ManageSafety>,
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

/// Builds the routes for one kind of public key. An account's own keys and its contacts' keys have
/// the same routes and life cycle. `singular` and `plural` are the field names in JSON replies.
#[derive(Clone, Copy)]
struct KeyRoutes {
    kind: KeyKind,
    singular: &'static str,
    plural: &'static str,
}

impl KeyRoutes {
    fn routes(self, path: &str) -> Vec<Route> {
        let Self { kind, singular, plural } = self;
        let add = async move |State(web): State<Web>,
                              permit: Permit<can::ManageContacts>,
                              JsonBody(new)| {
            created(named(singular, web.sharing.add_key(&permit, kind, new).await?))
        };
        let list = async move |State(web): State<Web>,
                               permit: Permit<can::BrowseEvidence>,
                               Query(request)| {
            page(plural, web.sharing.keys(&permit, kind, &request).await?)
        };
        let read = async move |State(web): State<Web>,
                               permit: Permit<can::ManageContacts>,
                               Path(id): Path<PublicKeyId>| {
            ok(named(singular, web.sharing.key(&permit, kind, &id).await?))
        };
        let change = async move |State(web): State<Web>,
                                 permit: Permit<can::ManageContacts>,
                                 Path(id),
                                 JsonBody(change)| {
            ok(named(singular, web.sharing.change_key(&permit, kind, &id, change).await?))
        };
        let replace = async move |State(web): State<Web>,
                                  permit: Permit<can::ManageContacts>,
                                  Path(id),
                                  JsonBody(new)| {
            created(named(singular, web.sharing.replace_key(&permit, kind, &id, new).await?))
        };
        let set_state = |state| {
            async move |State(web): State<Web>,
                        permit: Permit<can::ManageContacts>,
                        Path(id),
                        _: JsonBody<NoFields>| {
                let change = KeyChange { display_label: None, key_state: Some(state) };
                ok(named(singular, web.sharing.change_key(&permit, kind, &id, change).await?))
            }
        };

        let by_id = format!("{path}/{{key_id}}");
        let single_key_routes = [
            Route::post(path, add, StepUp::NotRequired)
                .does(Action::KeyAdd, "Register a public key")
                .json::<NewPublicKey>()
                .status(201),
            Route::get(&by_id, read).does(Action::KeyRead, "Read a public key"),
            Route::patch(&by_id, change, StepUp::NotRequired)
                .does(Action::KeyUpdate, "Change a public key's label or state")
                .json::<KeyChange>(),
            Route::post(
                format!("{by_id}/revoke"),
                set_state(KeyState::Revoked),
                StepUp::NotRequired,
            )
            .does(Action::KeyUpdate, "Revoke a public key permanently")
            .json::<NoFields>(),
            Route::post(format!("{by_id}/lost"), set_state(KeyState::Lost), StepUp::NotRequired)
                .does(Action::KeyUpdate, "Report that a public key's private key is lost")
                .json::<NoFields>(),
            Route::post(format!("{by_id}/replace"), replace, StepUp::NotRequired)
                .does(Action::KeyReplace, "Retire a public key and register a replacement")
                .json::<NewPublicKey>()
                .status(201),
        ];
        let list = Route::get(path, list)
            .does(Action::KeyRead, "List public keys")
            .or_token()
            .reply_page::<PublicKey>(plural);
        single_key_routes
            .map(|route| route.reply_named::<PublicKey>(singular))
            .into_iter()
            .chain([list])
            .collect()
    }
}
