//! The hold's ATProto routes: its identity, its record repository, and layer storage for other
//! registry front ends.

mod deposits;
mod documents;
mod repo;
mod stream;
mod sync;

use axum::Json;
use axum::response::IntoResponse;
use serde_json::json;

use super::pipeline::errors::ErrorFormat;
use super::pipeline::route::{Feature, Route};
use crate::error::Code;

pub const ERRORS: ErrorFormat = ErrorFormat {
    schema: Some("XrpcError"),
    has_bearer_challenge: true,
    body: |code, message| {
        Json(json!({"error": error_name(code), "message": message})).into_response()
    },
};

pub fn routes() -> Vec<Route> {
    let groups = [
        documents::routes(),
        repo::routes(),
        sync::routes(),
        stream::routes(),
        Feature::Registry.routes(deposits::routes()),
    ];
    Feature::Atproto.routes(groups.into_iter().flatten())
}

pub fn error_name(code: Code) -> &'static str {
    match (code, code.status()) {
        (Code::RepoUnknown, _) => "RepoNotFound",
        (Code::RecordUnknown, _) => "RecordNotFound",
        (Code::BlobUnknown, _) => "BlobNotFound",
        (Code::UploadUnknown, _) => "UploadNotFound",
        (Code::InvalidSwap, _) => "InvalidSwap",
        (Code::DigestInvalid, _) => "InvalidDigest",
        (Code::OverQuota, _) => "QuotaExceeded",
        (Code::InvalidToken, _) => "InvalidToken",
        (_, 401) => "AuthenticationRequired",
        (_, 403) => "Forbidden",
        (_, 404) => "XRPCNotSupported",
        (_, 409) => "Conflict",
        (_, 413) => "PayloadTooLarge",
        (_, 429) => "RateLimitExceeded",
        (_, 502) => "UpstreamFailure",
        (_, 503) => "NotEnoughResources",
        (_, 500..) => "InternalServerError",
        _ => "InvalidRequest",
    }
}
