//! Tags that never move.

use futures_util::future::join_all;

use crate::support::*;

async fn frozen(patterns: Value) -> (TestApp, Docker, Caller) {
    let app = TestApp::new().await;
    app.repository("app", "hold").await;
    app.change_repository("app", json!({"immutable_tags": patterns})).await.is(200);
    let docker = app.admin.docker().await;
    let jwt = docker.on("app").await;
    (app, docker, jwt)
}

#[tokio::test]
async fn one_that_matches_is_pushed_once_and_others_move_freely() {
    let (app, docker, jwt) = frozen(json!(["v[0-9]*"])).await;
    let (first, second) = (Image::new("first"), Image::new("second"));
    for tag in ["v1", "v1", "very"] {
        docker.push_image("app", tag, &first).await.is(201);
    }
    docker.push_image("app", "very", &second).await.is(201);
    docker.push_image("app", "v1", &second).await.fails(403, "DENIED").saying("v1 is immutable");
    jwt.put_manifest("app", &format!("{}?tag=other&tag=v1", second.digest()), &second.manifest)
        .await
        .is(403);
    jwt.delete_manifest("app", "v1").await.is(403);
    assert_eq!(jwt.tags("app").await, ["latest", "v1", "very"]);
    jwt.pulls_whole("app", "v1", &first).await;
    assert_eq!(
        app.audit("outcome=denied&action=manifest.push").await[0]["reason"],
        "tag_immutable"
    );

    app.change_repository("app", json!({"immutable_tags": []})).await.is(200);
    docker.push_image("app", "v1", &second).await.is(201);
}

#[tokio::test]
async fn nothing_that_it_needs_can_be_deleted_from_under_it() {
    let (_app, docker, jwt) = frozen(json!(["v*"])).await;
    let platform = Image::new("platform");
    let index = index_over(&[&platform.manifest]);
    docker.push_image("app", &platform.digest(), &platform).await.is(201);
    jwt.put_manifest("app", "v1", &index).await.is(201);
    for digest in [digest_of(&index), platform.digest()] {
        jwt.delete_manifest("app", &digest).await.is(403).saying("immutable tag v1");
    }
    jwt.delete(&format!("/v2/app/blobs/{}", sha256(&platform.layer))).await.is(403);

    let other = Image::new("app");
    jwt.delete(&format!("/v2/app/blobs/{}", sha256(&other.layer))).await.is(202);
    jwt.delete_manifest("app", &other.digest()).await.is(202);
}

#[tokio::test]
async fn cosign_can_still_add_a_signature() {
    let (_app, docker, _) = frozen(json!(["*"])).await;
    for signatures in ["one", "one and two"] {
        docker
            .push_image("app", &Image::new("app").signature_tag(), &Image::new(signatures))
            .await
            .is(201);
    }
    docker.push_image("app", "latest", &Image::new("other")).await.is(403);
}

#[tokio::test]
async fn of_several_who_push_it_at_once_exactly_one_succeeds() {
    let (_app, docker, jwt) = frozen(json!(["v*"])).await;
    let images: Vec<_> = (0..6).map(|n| Image::new(&n.to_string())).collect();
    let answers = join_all(images.iter().map(|image| docker.push_image("app", "v1", image))).await;
    let winners: Vec<_> = images.iter().zip(answers).filter(|(_, it)| it.status != 403).collect();
    assert_eq!(winners.len(), 1);
    jwt.pulls_whole("app", "v1", winners[0].0).await;
}
