//! Taking something away stops the very next request, whatever is cached and whichever JWT is live.

use crate::support::*;

const MANIFEST: &str = "/v2/app/manifests/latest";

/// A member with a JWT that has just worked, so that every cache is warm.
struct Scene {
    app: TestApp,
    alice: User,
    token_id: String,
    crew_path: String,
    jwt: Caller,
}

impl Scene {
    async fn new() -> Self {
        // With a bucket the caches are confirmed for each request, which `cluster` tests.
        let app = TestApp::with(&[NO_BUCKET]).await;
        app.repository("app", "hold").await;
        let alice = app.user("alice").await;
        let crew_path = app.add_crew(json!({"account": "alice"})).await;
        let (token_id, token) = alice.token(&["repository:*:pull,push"]).await;
        let jwt = Docker(app.site.basic("alice", token.secret())).on("app").await;
        let scene = Self { app, alice, token_id, crew_path, jwt };
        assert_eq!(scene.pull().await, 200);
        scene
    }

    async fn pull(&self) -> u16 {
        let (manifest, blob) =
            (self.jwt.get(MANIFEST).await, self.jwt.get_blob("app", b"app").await);
        assert_eq!(manifest.status, blob.status);
        manifest.status
    }

    fn account_path(&self) -> String {
        format!("/admin/api/accounts/{}", self.alice.id)
    }
}

#[tokio::test]
async fn removing_a_crew_member() {
    let scene = Scene::new().await;
    let upload = scene.jwt.start_upload("app").await;
    scene.app.admin.delete(&scene.crew_path).await.is(204);
    assert_eq!(scene.pull().await, 404);
    scene.jwt.call("PATCH", &upload).body("more").await.fails(403, "DENIED");
}

#[tokio::test]
async fn revoking_a_token() {
    let scene = Scene::new().await;
    scene.alice.delete(&format!("/v1/account/tokens/{}", scene.token_id)).await.is(204);
    assert_eq!(scene.pull().await, 401);
}

#[tokio::test]
async fn disabling_or_deleting_an_account() {
    let scene = Scene::new().await;
    for (state, status) in [("disabled", 401), ("active", 200), ("suspended", 401), ("active", 200)]
    {
        scene.app.admin.patch(&scene.account_path(), json!({"account_state": state})).await.is(200);
        assert_eq!(scene.pull().await, status);
        scene.alice.get("/v1/account").await.is(status);
    }
    scene.app.admin.delete(&scene.account_path()).await.is(204);
    assert_eq!(scene.pull().await, 401);
}

#[tokio::test]
async fn making_a_repository_private_or_revoking_a_grant() {
    let scene = Scene::new().await;
    let admin = &scene.app.admin;
    admin.set_visibility("app", "private").await.is(200);
    assert_eq!(scene.pull().await, 404);
    let grant_id = admin.grant("app", "alice", &["pull"]).await.at("/grant/grant_id");
    assert_eq!(scene.pull().await, 200);
    admin.delete(&format!("/v1/repository-grants/{grant_id}")).await.is(204);
    assert_eq!(scene.pull().await, 404);
}

#[tokio::test]
async fn a_jwt_from_a_password_ends_with_the_password_or_a_new_factor() {
    let Scene { app, alice, .. } = Scene::new().await;
    let live_jwt = async || {
        let jwt = Docker(app.site.basic("alice", PASSWORD)).on("app").await;
        jwt.get(MANIFEST).await.is(200);
        jwt
    };
    let jwt = live_jwt().await;
    alice
        .post(
            "/v1/account/password",
            json!({"current_password": PASSWORD, "new_password": PASSWORD}),
        )
        .await
        .is(200);
    jwt.get(MANIFEST).await.is(401);

    let jwt = live_jwt().await;
    alice.with_totp(app.now()).await;
    jwt.get(MANIFEST).await.is(401);
}

#[tokio::test]
async fn a_request_held_open_mints_nothing_once_its_session_is_revoked() {
    let scene = Scene::new().await;
    let body = json!({"scopes": ["repository:*:pull"]}).to_string();
    let mut minting = scene.alice.begin("POST", "/v1/account/tokens", body.len()).await;
    scene
        .app
        .admin
        .post(&format!("{}/sessions/revoke", scene.account_path()), json!({}))
        .await
        .is(200);
    minting.send(body.as_bytes()).await;
    assert!(minting.rest().await.starts_with("HTTP/1.1 401"));
}

#[tokio::test]
async fn a_host_command_takes_effect_at_the_next_confirmation() {
    for (command, status) in
        [("crew remove alice", 404), ("account disable alice", 401), ("token revoke alice", 401)]
    {
        let scene = Scene::new().await;
        let id = if command.starts_with("token") { &scene.token_id } else { "" };
        scene.app.home.purser(&format!("{command} {id}")).await.succeeds();
        assert_eq!(scene.pull().await, 200, "the caches should have been in use");
        scene.app.server.confirm_caches().await.unwrap();
        assert_eq!(scene.pull().await, status, "{command}");
    }
}

/// This is what bounds the delay, however slow or stuck the confirming is.
#[tokio::test]
async fn caches_that_go_a_second_unconfirmed_are_not_trusted() {
    let scene = Scene::new().await;
    scene.app.home.purser("crew remove alice").await.succeeds();
    scene.app.server.advance(SECOND);
    assert_eq!(scene.pull().await, 404);
}

#[tokio::test]
async fn another_process_sees_a_moved_tag() {
    let scene = Scene::new().await;
    let (other, site) = scene.app.home.start().await;
    let jwt = scene.jwt.at(&site);
    jwt.get(MANIFEST).await.is(200);

    let image = Image::new("newer");
    scene.app.admin.docker().await.push_image("app", "latest", &image).await.is(201);
    assert_eq!(scene.jwt.get(MANIFEST).await.header("docker-content-digest"), image.digest());
    other.confirm_caches().await.unwrap();
    assert_eq!(jwt.get(MANIFEST).await.header("docker-content-digest"), image.digest());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_races_with_a_change_never_leaves_a_stale_entry() {
    let scene = Scene::new().await;
    let readers: Vec<_> = (0..4)
        .map(|_| {
            let jwt = scene.jwt.clone();
            tokio::spawn(async move {
                for _ in 0..5000 {
                    jwt.get(MANIFEST).await;
                }
            })
        })
        .collect();
    let mut crew_path = scene.crew_path.clone();
    for _ in 0..30 {
        scene.app.admin.delete(&crew_path).await.is(204);
        assert_eq!(scene.pull().await, 404);
        crew_path = scene.app.add_crew(json!({"account": "alice"})).await;
        assert_eq!(scene.pull().await, 200);
    }
    readers.iter().for_each(tokio::task::JoinHandle::abort);
}

#[tokio::test]
async fn no_request_can_be_held_open_to_undo_a_revocation() {
    let scene = Scene::new().await;
    let (app, eve) = (&scene.app, scene.app.account("eve", "admin").await);
    let eves_account = format!("/admin/api/accounts/{}", eve.id);
    let (comeback, manifest) = (r#"{"role": "admin"}"#, Image::new("app").manifest.to_string());
    let held = [
        (eve.begin("PATCH", &eves_account, comeback.len()).await, comeback),
        (scene.jwt.begin("PUT", "/v2/app/manifests/late", manifest.len()).await, &manifest),
    ];
    app.admin.patch(&eves_account, json!({"role": "user"})).await.is(200);
    app.admin.delete(&scene.crew_path).await.is(204);
    for (mut wire, body) in held {
        wire.send(body.as_bytes()).await;
        assert!(wire.rest().await.starts_with("HTTP/1.1 403"));
    }
}
