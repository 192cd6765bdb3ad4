//! `com.atproto.repo`: the hold's records. Anyone can read them, and the captain can write them.

use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use super::documents::describe;
use crate::error::{Code, Error};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::protocol::atproto::{Link, Nsid, RecordKey};
use crate::services::hold::{Committed, DeleteRecord, PutRecord};
use crate::services::hold_repo::{Listing, Record};
use crate::types::AtIdentifier;

pub fn routes() -> Vec<Route> {
    let at = |method| format!("/xrpc/com.atproto.repo.{method}");
    let reads = [
        Route::get(at("describeRepo"), describe_repo)
            .open_to_all("Describe the hold's ATProto repository")
            .query::<Repo>(),
        Route::get(at("getRecord"), get_record)
            .open_to_all("Get a record from the hold's ATProto repository")
            .query::<RecordQuery>()
            .reply::<Record>(),
        Route::get(at("listRecords"), list_records)
            .open_to_all("List the records in one of the hold's collections")
            .query::<Listing>()
            .reply::<Records>(),
    ];
    let writes = [
        Route::post(at("putRecord"), put_record, StepUp::Required)
            .does(
                Action::RecordPut,
                "Add a crew or barred record, or update one of the hold's records",
            )
            .json::<PutRecord>(),
        Route::post(at("deleteRecord"), delete_record, StepUp::Required)
            .does(Action::RecordDelete, "Delete a crew or barred record")
            .json::<DeleteRecord>(),
    ];
    let writes = writes.map(|route| route.accepts(Accepts::Service).reply::<Committed>());
    reads.map(|route| route.rate(RateClass::Viewer)).into_iter().chain(writes).collect()
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Repo {
    repo: AtIdentifier,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct RecordQuery {
    repo: AtIdentifier,
    collection: Nsid,
    rkey: RecordKey,
    /// Return the record only if its current version has this CID.
    cid: Option<Link>,
}

#[derive(Serialize, ToSchema)]
struct Records {
    records: Vec<Record>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

async fn describe_repo(State(web): State<Web>, Query(Repo { repo }): Query<Repo>) -> Reply {
    let head = web.hold_repo.head_of(&repo).await?;
    ok(json!({
        "did": head.did,
        "didDoc": describe(&web, &head),
        "handle": head.handle().as_deref().unwrap_or("handle.invalid"),
        "handleIsCorrect": head.handle().is_some(),
        "collections": web.hold_repo.collections().await?,
    }))
}

async fn get_record(State(web): State<Web>, Query(query): Query<RecordQuery>) -> Reply {
    let head = web.hold_repo.head_of(&query.repo).await?;
    let record = web.hold_repo.record(&head, &query.collection, &query.rkey).await?;
    let record = record.filter(|record| query.cid.is_none_or(|cid| cid.is(&record.cid)));
    ok(record.ok_or_else(|| Error::new(Code::RecordUnknown, "there is no such record"))?)
}

async fn list_records(State(web): State<Web>, Query(listing): Query<Listing>) -> Reply {
    let head = web.hold_repo.head_of(&listing.repo).await?;
    let (records, cursor) = web.hold_repo.records(&head, &listing).await?;
    ok(Records { records, cursor })
}

async fn put_record(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(put): JsonBody<PutRecord>,
) -> Reply {
    ok(web.hold.put_record(&permit, put).await?)
}

async fn delete_record(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(delete): JsonBody<DeleteRecord>,
) -> Reply {
    ok(web.hold.delete_record(&permit, delete).await?)
}
