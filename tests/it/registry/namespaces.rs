//! A namespace never changes hands because an account came or went.

use crate::support::*;

#[tokio::test]
async fn an_account_cannot_take_a_name_that_a_repository_or_a_grant_uses() {
    let app = TestApp::new().await;
    app.repository("team/api", "hold").await;
    app.repository("app", "hold").await;
    app.admin.grant("granted/*", "admin", &["pull"]).await.is(201);
    for name in ["team", "app", "granted"] {
        app.create_account(name, "user").await.fails(409, "namespace_taken");
    }
    app.create_account("Admin", "user").await.fails(409, "username_taken");

    app.admin.delete(&app.admin.repository_path("team/api").await).await.is(204);
    app.create_account("team", "user").await.is(201);
}

#[tokio::test]
async fn a_new_account_owns_its_name_at_once() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await.docker().await;
    let jwt = bob.on("alice/app").await;
    let upload = jwt.start_upload("alice/app").await;
    let mut closing = jwt.begin("PUT", &format!("{upload}?digest={}", sha256(b"late")), 4).await;

    app.user("alice").await;
    bob.push("alice/app").await.is(403);
    bob.push("alice").await.is(403);
    closing.send(b"late").await;
    assert!(closing.rest().await.starts_with("HTTP/1.1 403"), "an upload under way must not land");
    assert_eq!((app.count("repositories").await, app.home.files("blobs/staging").len()), (0, 0));
    assert_eq!(app.collect().await["bytes"], 4);
}

#[tokio::test]
async fn a_deleted_accounts_repositories_become_nobodys() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    let bob = app.crew("bob", "member").await.docker().await;
    alice.docker().await.push("alice/app").await.is(201);
    app.admin.delete(&format!("/admin/api/accounts/{}", alice.id)).await.is(204);

    bob.pull("alice/app").await.is(200);
    bob.push("alice/app").await.is(403);
    bob.push("alice/new").await.is(403);
    app.create_account("alice", "user").await.fails(409, "namespace_taken");
    app.admin.delete(&app.admin.repository_path("alice/app").await).await.is(204);

    // Nothing of the first alice's passes to the second.
    app.user("alice").await.docker().await.push("alice/app").await.is(403).saying("not_crew");
}

#[tokio::test]
async fn a_first_part_with_a_dot_is_kept_for_its_handle() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await.docker().await;
    bob.push("alice.example.com/app").await.fails(403, "DENIED");
    bob.push("team/app.v2").await.is(201);
}

#[tokio::test]
async fn an_account_and_a_push_that_race_for_a_name_do_not_both_get_it() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await.docker().await;
    for round in 0..10 {
        let (name, repository) = (format!("name{round}"), format!("name{round}/app"));
        let jwt = bob.on(&repository).await;
        let create = async {
            // Started a little later each round, to sweep across the push.
            for _ in 0..round {
                jwt.get("/v2/").await;
            }
            app.admin.post("/admin/api/accounts", json!({"username": name, "robot": true})).await
        };
        let (pushed, created) = tokio::join!(jwt.put_blob(&repository, b"x"), create);
        assert!(
            [(201, 409), (403, 201)].contains(&(pushed.status, created.status)),
            "{pushed:?} {created:?}"
        );
    }
}
