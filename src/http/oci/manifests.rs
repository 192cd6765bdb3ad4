//! Manifest routes. A manifest is served exactly as it was pushed, regardless of the `Accept`
//! header.

use std::collections::BTreeSet;

use axum::extract::{FromRequestParts, RawQuery, Request, State};
use axum::http::header::{CONTENT_TYPE, LOCATION};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};

use super::{CONTENT_DIGEST, digest_headers, matches_if_none_match};
use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::Whole;
use crate::http::pipeline::extract::{PathPart, path_text};
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, BodyKind, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::registry::{ManifestPush, Reference, unknown_manifest};
use crate::types::{Digest, Invalid, Tag};

const PATH: &str = "/v2/{name}/manifests/{reference}";

pub fn routes() -> Vec<Route> {
    vec![
        Route::get(PATH, pull)
            .does(Action::ManifestPull, "Pull a manifest by tag or digest")
            .accepts(Accepts::RegistryTokenOrNone),
        Route::head(PATH, pull)
            .does(Action::ManifestPull, "Get a manifest's digest, media type and size")
            .accepts(Accepts::RegistryTokenOrNone),
        Route::put(PATH, push, StepUp::NotRequired)
            .does(
                Action::ManifestPush,
                "Push a manifest by tag or digest, with optional extra tags in `?tag=`",
            )
            .accepts(Accepts::RegistryToken)
            .rate(RateClass::Upload)
            .body(BodyKind::Manifest)
            .status(201),
        Route::delete(PATH, delete, StepUp::NotRequired)
            .does(Action::ManifestDelete, "Delete a tag, or a manifest with its tags")
            .accepts(Accepts::RegistryToken)
            .status(202),
    ]
}

impl FromRequestParts<Web> for Reference {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        let text = path_text(parts, "reference").await?.unwrap_or_default();
        if text.contains(':') {
            return text.parse().map(Self::Digest).map_err(Digest::malformed);
        }
        text.parse().map(Self::Tag).map_err(|why| match parts.method {
            Method::PUT => invalid_tag(why),
            _ => unknown_manifest(),
        })
    }
}

async fn pull(
    State(web): State<Web>,
    permit: Permit<can::Pull>,
    reference: Reference,
    // Taken whole, because the `HeaderMap` extractor would copy the headers.
    request: Request,
) -> Reply {
    let manifest = match *request.method() {
        Method::HEAD => Box::pin(web.registry.probe_manifest(&permit, reference)).await?,
        _ => web.registry.pull_manifest(&permit, reference).await?,
    };
    if matches_if_none_match(request.headers(), &manifest.digest) {
        return Ok((StatusCode::NOT_MODIFIED, digest_headers(&manifest.digest)).into_response());
    }
    let mut response: Response = Response::new(manifest.content.clone().into());
    // Reserve space for the headers that the edge adds, because this is the busiest route.
    response.headers_mut().reserve(12);
    let media_type = [(CONTENT_TYPE, manifest.media_type.as_str())];
    Ok((digest_headers(&manifest.digest), media_type, response).into_response())
}

async fn push(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    reference: Reference,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    Whole(content): Whole,
) -> Reply {
    let tags = tags_in(query.as_deref().unwrap_or_default())?;
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let push = ManifestPush { reference, tags: &tags, content_type, content };
    let pushed = web.registry.push_manifest(&permit, push).await?;
    let location = format!("/v2/{}/manifests/{}", permit.name, pushed.digest);
    let subject = AppendHeaders(pushed.subject.map(|subject| ("oci-subject", subject.to_string())));
    let headers = [(LOCATION, location), (CONTENT_DIGEST, pushed.digest.to_string())];
    let tags = AppendHeaders(tags.iter().map(|tag| ("oci-tag", tag.to_string())));
    Ok((StatusCode::CREATED, headers, subject, tags).into_response())
}

fn tags_in(query: &str) -> Result<Vec<Tag>> {
    let named = form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == "tag");
    let tags: BTreeSet<_> =
        named.map(|(_, tag)| tag.parse().map_err(invalid_tag)).collect::<Result<_>>()?;
    Ok(tags.into_iter().collect())
}

fn invalid_tag(why: Invalid) -> Error {
    Error::new(Code::ManifestInvalid, why.to_string())
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::Delete>,
    reference: Reference,
) -> Reply {
    web.registry.delete_manifest(&permit, &reference).await?;
    Ok(StatusCode::ACCEPTED.into_response())
}
