//! The container registry's routes: OCI Distribution 1.1, with Docker's token authentication.

mod blobs;
mod listing;
mod manifests;
mod token;
mod uploads;

use axum::Json;
use axum::extract::Request;
use axum::http::header::{ETAG, IF_NONE_MATCH, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub use self::blobs::send_blob;
use super::pipeline::Web;
use super::pipeline::errors::{ErrorFormat, Failure};
use super::pipeline::peer::Client;
use super::pipeline::route::Route;
use crate::error::Code;
use crate::protocol::oci::path;
use crate::protocol::oci::path::RegistryPath;
use crate::services::identity::SERVICE;
use crate::types::{Digest, RepositoryName};

const API_VERSION: HeaderName = HeaderName::from_static("docker-distribution-api-version");
const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");

pub const ERRORS: ErrorFormat = ErrorFormat {
    schema: Some("OciError"),
    // `finish` adds the registry's own challenge.
    has_bearer_challenge: false,
    body: |code, message| {
        Json(json!({"errors": [{"code": code.oci_name(), "message": message}]})).into_response()
    },
};

pub fn routes() -> Vec<Route> {
    [token::routes(), listing::routes(), manifests::routes(), blobs::routes(), uploads::routes()]
        .into_iter()
        .flatten()
        .collect()
}

/// Runs before routing. Rewrites a repository name that contains slashes as one path segment, so
/// that the router can match it.
pub fn prepare(request: &mut Request) {
    if let Some(uri) = path::routable(request.uri()) {
        *request.uri_mut() = uri;
    }
}

/// Runs after routing. Adds the API version header and, on a 401, a challenge that says where to
/// get a token.
pub fn finish(web: &Web, client: &Client, method: &Method, uri: &Uri, response: &mut Response) {
    response.headers_mut().insert(API_VERSION, const { HeaderValue::from_static("registry/2.0") });
    if response.status() != StatusCode::UNAUTHORIZED {
        return;
    }
    let code = response.extensions().get().map(|Failure(error)| error.code());
    if let Ok(challenge) = challenge(web, client, method, uri, code).parse() {
        response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    }
}

fn challenge(web: &Web, client: &Client, method: &Method, uri: &Uri, code: Option<Code>) -> String {
    if uri.path() == token::PATH {
        return format!(r#"Basic realm="{SERVICE}""#);
    }
    // Clients distrust a realm whose host differs from the host that they contacted.
    let origin = client.origin(web.settings());
    let origin = origin.map(|origin| origin.to_string()).unwrap_or_default();
    let scope = scope(method, uri).map(|scope| format!(r#",scope="{scope}""#)).unwrap_or_default();
    let error = match code {
        Some(Code::InvalidToken) => r#",error="invalid_token""#,
        Some(Code::InsufficientScope) => r#",error="insufficient_scope""#,
        _ => "",
    };
    format!(r#"Bearer realm="{origin}{}",service="{SERVICE}"{scope}{error}"#, token::PATH)
}

fn scope(method: &Method, uri: &Uri) -> Option<String> {
    if uri.path() == listing::CATALOG {
        return Some("registry:catalog:*".to_owned());
    }
    let path = RegistryPath::parse(uri.path())?;
    let actions = match *method {
        _ if path.is_upload() => "pull,push",
        Method::GET | Method::HEAD => "pull",
        Method::DELETE => "delete",
        _ => "pull,push",
    };
    let own = format!("repository:{}:{actions}", path.name.parse::<RepositoryName>().ok()?);
    // For a mount, add pull access to the source repository. Otherwise a client that requests only
    // the challenge's scope could never mount.
    let mut query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let source = query.find(|(name, _)| name == "from" && path.is_upload());
    Some(match source.and_then(|(_, name)| name.parse::<RepositoryName>().ok()) {
        Some(source) => format!("{own} repository:{source}:pull"),
        None => own,
    })
}

/// Returns the `Docker-Content-Digest` and `ETag` headers for a digest.
fn digest_headers(digest: &Digest) -> [(HeaderName, String); 2] {
    [(CONTENT_DIGEST, digest.to_string()), (ETAG, ["\"", digest, "\""].concat())]
}

/// Whether `If-None-Match` says that the client already has this content. Some clients omit the
/// quotes.
fn matches_if_none_match(headers: &HeaderMap, digest: &Digest) -> bool {
    let lists = headers.get_all(IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
    lists
        .flat_map(|list| list.split(','))
        .map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
        .any(|tag| tag == "*" || tag == &**digest)
}
