//! The hold as an ATProto actor: its identity, its repository, and layers for other front ends.

mod deposits;
mod documents;
mod repo;
mod stream;
mod sync;

pub use self::stream::Subscribers;
use super::pipeline::route::Route;
use crate::error::Code;

pub fn routes() -> Vec<Route> {
    let groups =
        [documents::routes(), repo::routes(), sync::routes(), stream::routes(), deposits::routes()];
    groups.into_iter().flatten().map(Route::needs_atproto).collect()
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
