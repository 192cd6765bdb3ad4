//! One-time links at which someone chooses their password.

use crate::support::*;

const CHOSEN: &str = "a password of my own";

fn accept(app: &TestApp, link: &str, password: &str) -> Call {
    let token = ReceivedEmail(link.to_owned()).token();
    app.anonymous()
        .post("/v1/auth/invitation/accept", json!({"token": token, "password": password}))
}

async fn link_for(app: &TestApp, account_id: &str) -> String {
    app.admin
        .post(&format!("/admin/api/accounts/{account_id}/invitation"), json!({}))
        .await
        .is(201)
        .at("/url")
}

#[tokio::test]
async fn an_invitation_is_the_only_way_in_and_works_once() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let new = json!({"username": "alice", "email": "alice@example.com"});
    let link = app.admin.post("/admin/api/invitations", new).await.is(201).at("/url");
    assert!(mail.one(&app).await.0.contains(&link));
    app.add_crew(json!({"account": "alice"})).await;
    app.site.try_login("alice", "").await.is(401);

    accept(&app, &link, "short").await.is(400).saying("12 to 1024");
    let (first, second) = tokio::join!(accept(&app, &link, CHOSEN), accept(&app, &link, CHOSEN));
    assert_eq!(first.status + second.status, 201 + 400);
    accept(&app, &link, PASSWORD).await.fails(400, "invitation_invalid");
    app.site.login_with("alice", CHOSEN).await.docker().await.push("alice/app").await.is(201);
}

#[tokio::test]
async fn a_link_for_a_lost_password_ends_sessions_and_skips_no_factor() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.with_totp(app.now()).await;
    let link = link_for(&app, &alice.id).await;
    alice.get("/v1/account/tokens").await.is(200);

    let session = app.site.bearer(&accept(&app, &link, CHOSEN).await.is(201).at("/token"));
    session.get("/v1/account/tokens").await.fails(403, "second_factor_verification_required");
    alice.get("/v1/account").await.is(401);
    app.site.try_login("alice", PASSWORD).await.is(401);
}

#[tokio::test]
async fn a_link_ends_with_a_newer_one_a_new_password_a_disabling_a_promotion_or_a_week() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let (older, newer) = (link_for(&app, &alice.id).await, link_for(&app, &alice.id).await);
    accept(&app, &older, CHOSEN).await.is(400);
    alice
        .post(
            "/v1/account/password",
            json!({"current_password": PASSWORD, "new_password": PASSWORD}),
        )
        .await
        .is(200);
    accept(&app, &newer, CHOSEN).await.is(400);

    let link = link_for(&app, &alice.id).await;
    app.home.purser("account disable alice").await.succeeds();
    app.home.purser("account enable alice").await.succeeds();
    accept(&app, &link, CHOSEN).await.is(400);

    let link = link_for(&app, &alice.id).await;
    app.admin
        .patch(&format!("/admin/api/accounts/{}", alice.id), json!({"role": "admin"}))
        .await
        .is(200);
    accept(&app, &link, CHOSEN).await.is(400);

    let link = link_for(&app, &alice.id).await;
    app.wait(7 * DAY).await;
    accept(&app, &link, CHOSEN).await.is(400);
}

#[tokio::test]
async fn no_link_is_made_for_oneself_or_a_robot_or_in_vain() {
    let app = TestApp::new().await;
    let robot =
        app.admin.post("/admin/api/accounts", json!({"username": "bot", "robot": true})).await;
    for (id, status) in [(app.admin.id.clone(), 403), (robot.at("/account/id"), 409)] {
        app.admin.post(&format!("/admin/api/accounts/{id}/invitation"), json!({})).await.is(status);
    }
    let new = json!({"username": "alice", "email": "alice@example.com"});
    app.admin.post("/admin/api/invitations", new).await.fails(503, "mail_unavailable");
    assert_eq!(app.count("accounts").await, 2);
}

#[tokio::test]
async fn an_admin_who_has_not_accepted_does_not_count_as_another_admin() {
    let app = TestApp::new().await;
    let link = app.home.purser("account invite second --role admin").await.succeeds();
    // The command was not told the port that the server got.
    assert!(link.contains(&format!("http://localhost:{}/", app.site.public.port())), "{link}");
    let step_down = || {
        app.admin.patch(&format!("/admin/api/accounts/{}", app.admin.id), json!({"role": "user"}))
    };
    step_down().await.fails(409, "last_admin");
    app.home.purser("account invite second --role user").await.fails_saying("exists");
    accept(&app, &link, CHOSEN).await.is(201);
    step_down().await.is(200);
}
