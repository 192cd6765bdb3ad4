//! Public documents that other ATProto servers fetch: the hold's identity, its OAuth client
//! metadata, and the lexicons (schemas) of its records and methods.

use axum::extract::{FromRequestParts, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::path_text;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::Route;
use crate::protocol::atproto::describe_hold;
use crate::protocol::atproto::oauth::METADATA_PATH;
use crate::services::hold_repo::Head;

macro_rules! lexicons {
    ($($nsid:literal,)*) => {
        &[$(($nsid, include_str!(concat!("../../../static/lexicons/", $nsid, ".json")))),*]
    };
}

const LEXICONS: &[(&str, &str)] = lexicons![
    "io.atcr.defs",
    "io.atcr.manifest",
    "io.atcr.tag",
    "io.atcr.star",
    "io.atcr.sailor.profile",
    "io.atcr.hold.captain",
    "io.atcr.hold.crew",
    "io.atcr.hold.crew.barred",
    "io.atcr.hold.initiateUpload",
    "io.atcr.hold.uploadPart",
    "io.atcr.hold.completeUpload",
    "io.atcr.hold.abortUpload",
    "io.atcr.hold.deleteBlob",
];

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/.well-known/did.json", did_document)
            .open_to_all("Get the hold's DID document"),
        Route::get("/.well-known/atproto-did", did)
            .open_to_all("Get the hold's DID, to verify its host name as its handle"),
        Route::get(METADATA_PATH, client_metadata)
            .open_to_all("Get the ATProto OAuth client's metadata and public key"),
        Route::get("/lexicons/{nsid}", lexicon)
            .open_to_all("Get the lexicon of a record type or an XRPC method"),
    ]
}

pub fn describe(web: &Web, head: &Head) -> Value {
    describe_hold(
        &head.did,
        &web.settings().public_origin(),
        head.handle().as_ref(),
        &head.public_key,
    )
}

async fn did_document(State(web): State<Web>) -> Reply {
    ok(describe(&web, &*web.hold_repo.head().await?))
}

async fn did(State(web): State<Web>) -> Reply {
    Ok(web.hold_repo.head().await?.did.to_string().into_response())
}

async fn client_metadata(State(web): State<Web>) -> Reply {
    ok(web.pds_client.oauth()?.client.metadata())
}

struct Lexicon(&'static str);

impl FromRequestParts<Web> for Lexicon {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        let requested = path_text(parts, "nsid").await?.unwrap_or_default();
        let found = LEXICONS.iter().find(|(nsid, _)| *nsid == requested.trim_end_matches(".json"));
        found.map(|(_, text)| Self(text)).ok_or_else(|| Error::not_found("lexicon"))
    }
}

async fn lexicon(Lexicon(text): Lexicon) -> Reply {
    Ok(([(CONTENT_TYPE, "application/json")], text).into_response())
}
