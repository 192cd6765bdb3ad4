//! Routes for deposits: layers that another registry front end stores in this hold and fetches
//! later.

use axum::extract::State;
use axum::http::HeaderMap;
use data_encoding::HEXLOWER;
use serde::Deserialize;
use serde_json::json;
use utoipa::IntoParams;

use crate::error::{Error, Result};
use crate::http::oci;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, Streamed};
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{Accepts, BodyKind, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::protocol::atproto::Link;
use crate::services::registry::{
    Completion, Deposited, Discard, Initiation, Part, PartPlace, UploadName,
};
use crate::types::Digest;

const SHA2_256: u64 = 0x12;

pub fn routes() -> Vec<Route> {
    let at = |method| format!("/xrpc/io.atcr.hold.{method}");
    let writes = [
        Route::post(at("initiateUpload"), initiate, StepUp::NotRequired)
            .does(Action::UploadStart, "Start a multipart layer upload")
            .json::<Initiation>()
            .reply::<UploadName>(),
        Route::post(at("uploadPart"), upload_part, StepUp::NotRequired)
            .does(Action::UploadAppend, "Upload one part of a layer")
            .query::<PartPlace>()
            .body(BodyKind::Blob)
            .reply::<Part>(),
        Route::post(at("completeUpload"), complete, StepUp::NotRequired)
            .does(
                Action::BlobPush,
                "Complete a layer upload by joining its parts and verifying the digest",
            )
            .json::<Completion>()
            .reply::<Deposited>(),
        Route::post(at("abortUpload"), abort, StepUp::NotRequired)
            .does(Action::UploadCancel, "Abort a layer upload")
            .json::<UploadName>(),
        Route::post(at("deleteBlob"), delete, StepUp::NotRequired)
            .does(Action::BlobDelete, "Delete a layer that was uploaded over XRPC")
            .json::<Discard>(),
    ];
    let read = Route::get("/xrpc/com.atproto.sync.getBlob", get_blob)
        .does(Action::BlobPull, "Download a layer that was uploaded over XRPC")
        .accepts(Accepts::ServiceOrNone)
        .query::<BlobQuery>();
    writes
        .map(|route| route.accepts(Accepts::Service).rate(RateClass::Upload))
        .into_iter()
        .chain([read])
        .collect()
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct BlobQuery {
    /// The layer's digest, or a CID that contains the layer's SHA-256 hash.
    cid: String,
}

impl BlobQuery {
    fn digest(&self) -> Result<Digest> {
        let from_cid = || {
            let cid =
                self.cid.parse::<Link>().ok()?.cid().filter(|cid| cid.hash().code() == SHA2_256)?;
            format!("sha256:{}", HEXLOWER.encode(cid.hash().digest())).parse().ok()
        };
        (self.cid.parse().ok().or_else(from_cid))
            .ok_or_else(|| Error::invalid("cid: must be a digest, or a CID of SHA-256"))
    }
}

async fn initiate(
    State(web): State<Web>,
    permit: Permit<can::Deposit>,
    JsonBody(new): JsonBody<Initiation>,
) -> Reply {
    ok(web.registry.initiate_deposit(&permit, new).await?)
}

async fn upload_part(
    State(web): State<Web>,
    permit: Permit<can::Deposit>,
    Query(at): Query<PartPlace>,
    Streamed(body): Streamed,
) -> Reply {
    ok(web.registry.upload_part(&permit, at, body).await?)
}

async fn complete(
    State(web): State<Web>,
    permit: Permit<can::Deposit>,
    JsonBody(completion): JsonBody<Completion>,
) -> Reply {
    ok(web.registry.complete_deposit(&permit, completion).await?)
}

async fn abort(
    State(web): State<Web>,
    permit: Permit<can::Deposit>,
    JsonBody(upload): JsonBody<UploadName>,
) -> Reply {
    web.registry.abort_deposit(&permit, upload).await?;
    ok(json!({}))
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::Deposit>,
    JsonBody(discard): JsonBody<Discard>,
) -> Reply {
    web.registry.discard_deposit(&permit, discard).await?;
    ok(json!({}))
}

async fn get_blob(
    State(web): State<Web>,
    permit: Permit<can::FetchDeposit>,
    Query(query): Query<BlobQuery>,
    headers: HeaderMap,
) -> Reply {
    let blob = web.registry.deposited_blob(&permit, &query.digest()?).await?;
    oci::send_blob(web, blob, &headers).await
}
