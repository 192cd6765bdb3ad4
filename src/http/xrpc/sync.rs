//! `com.atproto.sync`: the hold's signed repository, which anyone can verify or copy.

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
            .open_to_all("Get a proof that a record exists or does not exist, as a CAR file")
            .query::<RecordQuery>(),
        Route::get(at("getLatestCommit"), latest_commit)
            .open_to_all("Get the latest commit of the hold's ATProto repository")
            .query::<Repo>(),
        Route::get(at("getRepoStatus"), status)
            .open_to_all("Get the hosting status of the hold's ATProto repository")
            .query::<Repo>(),
        Route::get(at("listRepos"), list_repos)
            .open_to_all("List the hosted ATProto repositories (only the hold's)"),
    ];
    let export = Route::get(at("getRepo"), get_repo)
        .open_to_all("Download the hold's ATProto repository as a CAR file");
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
struct RecordQuery {
    did: AtIdentifier,
    collection: Nsid,
    rkey: RecordKey,
}

async fn get_repo(State(web): State<Web>, Query(Repo { did }): Query<Repo>) -> Reply {
    let sections = web.hold_repo.export(&*web.hold_repo.head_of(&did).await?);
    Ok(([(CONTENT_TYPE, car::MEDIA_TYPE)], Body::from_stream(sections)).into_response())
}

async fn get_record(State(web): State<Web>, Query(query): Query<RecordQuery>) -> Reply {
    let head = web.hold_repo.head_of(&query.did).await?;
    let proof = web.hold_repo.prove(&head, &query.collection, &query.rkey).await?;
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
