//! `com.atproto.sync`: the hold's repository with its signature, for anyone to check or to copy.

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::json;
use utoipa::IntoParams;

use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{RateClass, Route};
use crate::protocol::atproto::repo::car;
use crate::protocol::atproto::{Nsid, RecordKey};
use crate::types::AtIdentifier;

pub fn routes() -> Vec<Route> {
    let at = |method| format!("/xrpc/com.atproto.sync.{method}");
    let small = [
        Route::get(at("getRecord"), get_record)
            .open_to_all("Prove a record, or that there is none")
            .query::<Wanted>(),
        Route::get(at("getLatestCommit"), latest_commit)
            .open_to_all("Name the latest commit")
            .query::<Repo>(),
        Route::get(at("getRepoStatus"), status)
            .open_to_all("Tell a relay that the repository is served")
            .query::<Repo>(),
        Route::get(at("listRepos"), list_repos).open_to_all("Tell a relay of the one repository"),
    ];
    let export =
        Route::get(at("getRepo"), get_repo).open_to_all("The whole repository, as a CAR file");
    let export = export.query::<Repo>().rate(RateClass::Export);
    small.map(|route| route.rate(RateClass::Viewer)).into_iter().chain([export]).collect()
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Repo {
    did: AtIdentifier,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Wanted {
    did: AtIdentifier,
    collection: Nsid,
    rkey: RecordKey,
}

async fn get_repo(State(web): State<Web>, Query(Repo { did }): Query<Repo>) -> Reply {
    let sections = web.hold_repo.export(&*web.hold_repo.head_of(&did).await?);
    Ok(([(CONTENT_TYPE, car::MEDIA_TYPE)], Body::from_stream(sections)).into_response())
}

async fn get_record(State(web): State<Web>, Query(wanted): Query<Wanted>) -> Reply {
    let head = web.hold_repo.head_of(&wanted.did).await?;
    let proof = web.hold_repo.prove(&head, &wanted.collection, &wanted.rkey).await?;
    Ok(([(CONTENT_TYPE, car::MEDIA_TYPE)], proof).into_response())
}

async fn latest_commit(State(web): State<Web>, Query(Repo { did }): Query<Repo>) -> Reply {
    let latest = &web.hold_repo.head_of(&did).await?.latest;
    ok(json!({"cid": latest.block.cid.to_string(), "rev": latest.commit.rev}))
}

async fn status(State(web): State<Web>, Query(Repo { did }): Query<Repo>) -> Reply {
    let head = web.hold_repo.head_of(&did).await?;
    ok(json!({"did": head.did, "active": true, "rev": head.latest.commit.rev}))
}

async fn list_repos(State(web): State<Web>) -> Reply {
    let head = web.hold_repo.head().await?;
    let (cid, rev) = (head.latest.block.cid.to_string(), head.latest.commit.rev);
    ok(json!({"repos": [{"did": head.did, "active": true, "head": cid, "rev": rev}]}))
}
