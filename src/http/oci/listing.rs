//! Lists repositories (the catalog), tags and referrers.

use axum::Json;
use axum::extract::State;
use axum::http::header::{CONTENT_TYPE, LINK};
use axum::response::{AppendHeaders, IntoResponse};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::IntoParams;

use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Route};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};

use crate::services::registry::OCI_INDEX;
use crate::types::{Cursor, Digest, Label, PageRequest};

pub const CATALOG: &str = "/v2/_catalog";
const MAX_PAGE: usize = 10_000;

pub fn routes() -> Vec<Route> {
    vec![
        Route::get(CATALOG, catalog)
            .does(Action::RepositoryList, "List the repositories that the caller may pull")
            .accepts(Accepts::RegistryToken)
            .query::<Pagination>(),
        Route::get("/v2/{name}/tags/list", tags)
            .does(Action::TagList, "List a repository's tags")
            .accepts(Accepts::RegistryTokenOrNone)
            .query::<Pagination>(),
        Route::get("/v2/{name}/referrers/{digest}", referrers)
            .does(Action::ManifestPull, "List the manifests whose subject is the given digest")
            .accepts(Accepts::RegistryTokenOrNone)
            .query::<Pagination>()
            .query::<ArtifactTypeFilter>(),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Pagination {
    /// The page size, at most 10,000. A `Link` header points to the next page.
    #[param(value_type = Option<u32>)]
    n: Option<String>,
    /// Return the entries that come after this value.
    #[param(inline)]
    last: Option<Label>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ArtifactTypeFilter {
    #[serde(rename = "artifactType")]
    #[param(inline)]
    artifact_type: Option<Label>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Index<T> {
    schema_version: u8,
    media_type: &'static str,
    manifests: Vec<T>,
}

impl Pagination {
    fn request(&self) -> Result<PageRequest> {
        let limit = match self.n.as_deref() {
            None | Some("") => MAX_PAGE,
            Some(n) => n.parse().map_err(|_| {
                Error::new(Code::PaginationInvalid, "n must be a number, from 0 up")
            })?,
        };
        let cursor = Cursor::named(self.last.as_deref().unwrap_or_default());
        Ok(PageRequest { limit: limit.min(MAX_PAGE), cursor })
    }
}

fn link(
    path: &str,
    request: &PageRequest,
    next: Option<Cursor>,
    filter: Option<(&str, &str)>,
) -> impl axum::response::IntoResponseParts + use<> {
    AppendHeaders(next.map(|next| {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("n", &request.limit.to_string()).append_pair("last", &next.text);
        (LINK, format!(r#"<{path}?{}>; rel="next""#, query.extend_pairs(filter).finish()))
    }))
}

async fn catalog(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(pagination): Query<Pagination>,
) -> Reply {
    let request = pagination.request()?;
    let page = web
        .hold
        .repositories::<can::Pull>(&permit, web.listener(), None, &request)
        .await?
        .map(|it| it.name);
    let body = Json(json!({"repositories": page.items}));
    Ok((link(CATALOG, &request, page.next, None), body).into_response())
}

async fn tags(
    State(web): State<Web>,
    permit: Permit<can::Pull>,
    Query(pagination): Query<Pagination>,
) -> Reply {
    let request = pagination.request()?;
    let page = web.registry.tags(&permit, &request).await?;
    let link = link(&format!("/v2/{}/tags/list", permit.name), &request, page.next, None);
    Ok((link, Json(json!({"name": permit.name, "tags": page.items}))).into_response())
}

async fn referrers(
    State(web): State<Web>,
    permit: Permit<can::Pull>,
    Path(subject): Path<Digest>,
    Query(pagination): Query<Pagination>,
    Query(only): Query<ArtifactTypeFilter>,
) -> Reply {
    let request = pagination.request()?;
    // A media type contains no spaces, so a space here is a `+` that the client did not escape.
    let only = only.artifact_type.filter(|it| !it.is_empty()).map(|it| it.replace(' ', "+"));
    let page = web.registry.referrers(&permit, &subject, only.as_deref(), &request).await?;

    let path = format!("/v2/{}/referrers/{subject}", permit.name);
    let link = link(&path, &request, page.next, only.as_deref().map(|it| ("artifactType", it)));
    let applied = AppendHeaders(only.map(|_| ("oci-filters-applied", "artifactType")));
    let index = Index { schema_version: 2, media_type: OCI_INDEX, manifests: page.items };
    Ok((link, applied, [(CONTENT_TYPE, OCI_INDEX)], Json(index)).into_response())
}
