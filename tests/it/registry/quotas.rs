//! What a namespace may hold.

use futures_util::future::join_all;

use crate::support::*;

async fn with_quota() -> (TestApp, User, Docker) {
    let app = TestApp::with(&[("REGISTRY__NAMESPACE_QUOTA", "1000")]).await;
    let alice = app.crew("alice", "member").await;
    let docker = alice.docker().await;
    (app, alice, docker)
}

fn set(by: &Caller, namespace: &str, quota: Value) -> Call {
    by.patch(&format!("/v1/hold/namespaces/{namespace}"), json!({"quota": quota}))
}

#[tokio::test]
async fn a_blob_counts_once_in_a_namespace_and_what_does_not_fit_leaves_nothing() {
    let (app, alice, docker) = with_quota().await;
    for name in ["alice/one", "alice/one", "alice/two", "team/app"] {
        docker.on(name).await.put_blob(name, &[1; 600]).await.is(201);
    }
    let jwt = docker.on("alice/one").await;
    jwt.put_blob("alice/one", &[2; 401])
        .await
        .fails(403, "DENIED")
        .saying("alice over its quota of 1.0 kB");
    jwt.call("PATCH", &jwt.start_upload("alice/one").await).body(vec![3; 1001]).await.is(403);
    assert!(!app.has_on_disk(&[2; 401]));
    jwt.put_blob("alice/one", &[2; 400]).await.is(201);
    jwt.put_manifest("alice/one", "v1", &index_over(&[])).await.is(403);

    let usage = alice.get(&format!("{}/usage", alice.repository_path("alice/one").await)).await;
    let full =
        json!({"name": "alice", "used_bytes": 1000, "quota_bytes": 1000, "quota_is_default": true});
    assert_eq!(usage.json()["namespace"], full);
    let reader = app.crew("reader", "reader").await;
    assert!(
        reader
            .get(&format!("{}/usage", reader.repository_path("alice/one").await))
            .await
            .is(200)
            .json()["namespace"]
            .is_null()
    );
    alice.delete(&alice.repository_path("alice/one").await).await.is(204);
    app.check_usage().await;
    docker.on("alice/two").await.put_blob("alice/two", &[4; 400]).await.is(201);

    let dashboard = app.dashboard().await;
    for (quota, is_over) in [("NULL", true), ("0", false), ("2000", false), ("1999", true)] {
        let update =
            format!("UPDATE namespaces SET used = 2000, quota = {quota} WHERE name = 'alice'");
        app.server.execute(&update).await.unwrap();
        let page = dashboard.open("/storage").await.words();
        assert_eq!(page.contains("alice is over its quota"), is_over, "{quota}");
    }
}

#[tokio::test]
async fn a_mount_counts_too() {
    let (_app, _, docker) = with_quota().await;
    docker.on("team/app").await.put_blob("team/app", &[1; 600]).await.is(201);
    docker.on("alice/app").await.put_blob("alice/app", &[2; 600]).await.is(201);
    let jwt = docker.jwt("repository:team/app:pull+repository:alice/app:push").await;
    let mount = format!("/v2/alice/app/blobs/uploads/?from=team/app&mount={}", sha256(&[1; 600]));
    jwt.call("POST", &mount).await.is(403);
}

#[tokio::test]
async fn pushes_at_once_cannot_pass_it_together() {
    let (app, _, docker) = with_quota().await;
    let push = async |n: u8| {
        let name = format!("alice/app{n}");
        docker.on(&name).await.put_blob(&name, &[n; 300]).await.status
    };
    let mut statuses = join_all((0..8).map(push)).await;
    statuses.sort();
    assert_eq!(statuses, [201, 201, 201, 403, 403, 403, 403, 403]);
    app.check_usage().await;
}

#[tokio::test]
async fn the_captain_or_the_host_gives_a_namespace_its_own() {
    let (app, alice, docker) = with_quota().await;
    let fits = async |byte, size| {
        docker.on("alice").await.put_blob("alice", &vec![byte; size]).await.status == 201
    };
    set(&alice, "alice", json!("unlimited")).await.is(403);
    assert!(!fits(1, 1500).await);
    set(&app.admin, "alice", json!(" 2 kB ")).await.is(200);
    assert!(fits(1, 1500).await && !fits(2, 1500).await);
    set(&app.admin, "alice", json!("Unlimited")).await.is(200);
    assert!(fits(2, 1500).await);

    app.home.purser("quota set alice default").await.succeeds();
    app.wait(SECOND).await;
    assert!(!fits(3, 1).await);
    docker.on("alice").await.get_blob("alice", &[1; 1500]).await.is(200);

    set(&app.admin, "bob", json!(5)).await.is(200);
    app.user("bob").await;
    let listed = app.admin.get("/v1/hold/namespaces").await;
    assert_eq!(listed.each("namespaces", "quota_bytes"), [1000, 5]);
    assert!(app.home.purser("quota list").await.succeeds().contains("3.0 kB"));
    for quota in [json!(0), json!(-1), json!("lots"), json!(null)] {
        set(&app.admin, "alice", quota).await.is(400).saying("must be a size");
    }
}

#[tokio::test]
async fn a_refused_first_push_leaves_no_repository() {
    let (app, alice, docker) = with_quota().await;
    let listed = async || alice.get("/v1/repositories").await.each("repositories", "name");
    for name in ["alice/refused", "alice/created", "alice/retried"] {
        docker.push_image(name, "v1", &Image::new(&"x".repeat(2000))).await.is(403);
    }
    assert!(listed().await.is_empty());
    docker.jwt("registry:catalog:*").await.get("/v2/_catalog").await.saying("[]");

    let create = || {
        alice.post("/v1/repositories", json!({"name": "alice/created", "visibility": "private"}))
    };
    create().await.is(201).saying("private");
    create().await.is(409);
    docker.push("alice/retried").await.is(201);
    assert_eq!(listed().await, ["alice/created", "alice/retried"]);

    app.server.advance(2 * DAY);
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("repositories").await, 2);
}

#[tokio::test]
async fn an_unlisted_repository_with_an_image_is_not_taken_for_a_new_one() {
    let (app, alice, docker) = with_quota().await;
    docker.push("alice/app").await.is(201);
    // A node of the previous version stores a manifest without listing its repository.
    app.server.execute("UPDATE repositories SET is_listed = 0").await.unwrap();
    alice.post("/v1/repositories", json!({"name": "alice/app"})).await.is(409);
    app.collect().await;
    assert_eq!(alice.get("/v1/repositories").await.each("repositories", "name"), ["alice/app"]);
}
