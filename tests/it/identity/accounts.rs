//! Account management, and access tokens.

use std::time::Duration;

use crate::support::*;

fn path(user: &User) -> String {
    format!("/admin/api/accounts/{}", user.id)
}

#[tokio::test]
async fn an_account_needs_a_good_name_and_password() {
    let app = TestApp::new().await;
    for (account, words) in [
        (json!({"username": "a", "password": PASSWORD}), "username: "),
        (json!({"username": "a.b", "password": PASSWORD}), "username: "),
        (json!({"username": "alice", "password": "x".repeat(11)}), "12 to 1024"),
        (json!({"username": "alice", "password": "x".repeat(1025)}), "12 to 1024"),
        (json!({"username": "alice"}), "password is required"),
        (json!({"username": "alice", "password": PASSWORD, "robot": true}), "no password"),
        (json!({"username": "alice", "password": PASSWORD, "role": "root"}), "role: "),
    ] {
        app.admin.post("/admin/api/accounts", account).await.is(400).saying(words);
    }
    let longest = json!({"username": " Alice ", "password": "x".repeat(1024)});
    let created = app.admin.post("/admin/api/accounts", longest).await.is(201);
    assert_eq!(
        (created.at("/account/username"), created.at("/account/role")),
        ("alice".into(), "user".into())
    );
    assert_eq!(
        app.admin.get("/admin/api/accounts").await.each("accounts", "username"),
        ["admin", "alice"]
    );
}

#[tokio::test]
async fn the_last_admin_and_the_captain_stay() {
    let app = TestApp::new().await;
    let (own, demote, disable) =
        (path(&app.admin), json!({"role": "user"}), json!({"account_state": "disabled"}));
    let robot = json!({"username": "bot", "role": "admin", "robot": true});
    app.admin.post("/admin/api/accounts", robot).await.is(201);
    app.admin.delete(&own).await.fails(409, "last_admin");
    app.admin.patch(&own, demote.clone()).await.fails(409, "last_admin");
    app.admin.patch(&own, disable.clone()).await.fails(409, "last_admin");

    let second = app.account("second", "admin").await;
    second.delete(&own).await.fails(409, "captain_protected");
    second.patch(&own, disable).await.fails(409, "captain_protected");
    second.patch("/admin/api/hold", json!({"captain": "bot"})).await.is(400);
    second.patch("/admin/api/hold", json!({"captain": "second"})).await.is(200);
    second.delete(&own).await.is(204);
    app.admin.get("/v1/account").await.is(401);
}

#[tokio::test]
async fn two_admins_cannot_demote_each_other_at_once() {
    let app = TestApp::new().await;
    let second = app.account("second", "admin").await;
    let demote =
        |by: &User, whom: &User| by.patch(&path(whom), json!({"role": "user"})).into_future();
    tokio::join!(demote(&app.admin, &second), demote(&second, &app.admin));
    assert_eq!(app.count("accounts WHERE role = 'admin'").await, 1);
}

#[tokio::test]
async fn an_admin_resets_others_but_not_themselves() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let new = json!({"password": "a different password"});
    let reset = |user| format!("{}/second-factor/recovery/reset", path(user));
    app.admin
        .post(&format!("{}/password", path(&app.admin)), new.clone())
        .await
        .is(403)
        .saying("own_reset");
    app.admin.post(&reset(&app.admin), json!({"reason": "lost_all_factors"})).await.is(403);
    app.admin.post(&reset(&alice), json!({"reason": "she asked"})).await.is(400);

    app.admin.post(&format!("{}/password", path(&alice)), new).await.is(200);
    alice.get("/v1/account").await.is(401);
    app.site.try_login("alice", PASSWORD).await.is(401);
    app.site.login_with("alice", "a different password").await;
}

#[tokio::test]
async fn an_auditor_reads_the_log_and_nothing_more() {
    let app = TestApp::new().await;
    let auditor = app.account("auditor", "auditor").await;
    auditor.get("/admin/api/audit").await.is(200);
    for path in ["/admin/api/accounts", "/admin/api/hold/crew", "/admin/api/jobs"] {
        auditor.get(path).await.fails(403, "forbidden");
    }
}

#[tokio::test]
async fn an_admin_scope_works_only_for_an_admin_and_only_for_its_routes() {
    let app = TestApp::new().await;
    let (_, users) = app.admin.token(&["admin:users"]).await;
    users.get("/admin/api/accounts").await.is(200);
    users.get("/admin/api/jobs").await.is(403).saying("outside_scope");

    let alice = app.user("alice").await;
    let (_, dormant) = alice.token(&["admin:users"]).await;
    let (_, harmless) = alice.token(&["repository:admin:pull"]).await;
    dormant.get("/admin/api/accounts").await.is(403).saying("not_admin");
    app.admin.patch(&path(&alice), json!({"role": "admin"})).await.is(200);
    dormant.get("/admin/api/accounts").await.is(401);
    harmless.get("/v1/repositories").await.is(200);
    alice.get("/admin/api/accounts").await.fails(403, "second_factor_setup_required");
}

#[tokio::test]
async fn a_token_lasts_ninety_days_unless_told_otherwise() {
    let app = TestApp::new().await;
    let mint = async |mut fields: Value| {
        fields["scopes"] = json!(["repository:*:pull"]);
        app.admin.post("/v1/account/tokens", fields).await
    };
    let usual = mint(json!({"label": "<b>CI</b>"})).await.is(201);
    let endless = mint(json!({"expires_at": null})).await.is(201);
    let dated = mint(json!({"expires_at": "2999-01-01T02:00:00+02:00"})).await.is(201);
    assert_eq!(usual.at("/expires_at"), app.server.time_in(90 * DAY));
    assert_eq!(endless.json()["never_expires"], true);
    assert_eq!(dated.at("/expires_at"), "2999-01-01T00:00:00Z");
    mint(json!({"expires_at": app.server.time_in(Duration::ZERO)}))
        .await
        .is(400)
        .saying("in the past");
    mint(json!({"label": "two\nlines"})).await.is(400).saying("label: ");
    app.admin.post("/v1/account/tokens", json!({"scopes": []})).await.is(400);

    let listed = app.admin.get("/v1/account/tokens").await.saying("<b>CI</b>");
    assert!(!listed.text().contains("pur_"));
    let works = async |minted: &Answer| {
        app.site.bearer(&minted.at("/token")).get("/v1/repositories").await.status
    };
    app.wait(90 * DAY - SECOND).await;
    assert_eq!(works(&usual).await, 200);
    app.wait(SECOND).await;
    assert_eq!((works(&usual).await, works(&endless).await), (401, 200));
}

#[tokio::test]
async fn an_account_has_a_limited_number_of_tokens() {
    let app = TestApp::new().await;
    app.admin.token(&["admin:dlq"]).await;
    let copies = "WITH RECURSIVE n (i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 1999)
        INSERT INTO access_tokens (id, account_id, secret_hash, scopes, created_at)
        SELECT 'copy' || i, account_id, CAST('' || i AS BYTEA), scopes, 0 FROM n, access_tokens";
    app.server.execute(copies).await.unwrap();
    app.admin.token(&["admin:dlq"]).await;
    app.admin
        .post("/v1/account/tokens", json!({"scopes": ["admin:dlq"]}))
        .await
        .fails(409, "limit_reached");
}
