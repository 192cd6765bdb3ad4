//! Passwords, sessions, and the limits on guessing.

use futures_util::future::join_all;

use crate::support::*;

async fn login_from(app: &TestApp, address: &str, username: &str, password: &str) -> Answer {
    let login =
        app.anonymous().post("/v1/auth/login", json!({"username": username, "password": password}));
    login.header("x-forwarded-for", address).await
}

#[tokio::test]
async fn a_session_lasts_twelve_hours() {
    let app = TestApp::new().await;
    app.create_account("alice", "user").await.is(201);
    let answer = app.site.try_login("  ALICE ", PASSWORD).await.is(201);
    assert_eq!(answer.at("/expires_at"), app.server.time_in(12 * HOUR));
    assert_eq!(answer.json()["second_factor_verification_required"], false);
    assert_eq!(answer.at("/account/account_state"), "active");
    assert_eq!(answer.at("/account/second_factor_setup_state"), "not_required");

    let session = app.site.bearer(&answer.at("/token"));
    app.wait(12 * HOUR - SECOND).await;
    session.get("/v1/account").await.is(200);
    app.wait(SECOND).await;
    session.get("/v1/account").await.fails(401, "invalid_token");
}

#[tokio::test]
async fn every_failed_sign_in_gets_the_same_answer() {
    let app = TestApp::new().await;
    let off = app.user("off").await;
    app.admin
        .patch(&format!("/admin/api/accounts/{}", off.id), json!({"account_state": "suspended"}))
        .await
        .is(200);
    app.admin.post("/admin/api/accounts", json!({"username": "bot", "robot": true})).await.is(201);
    let wrong =
        app.site.try_login("admin", "not the password").await.fails(401, "invalid_credentials");
    for username in ["nobody", "off", "bot", "not a name\0"] {
        assert_eq!(app.site.try_login(username, PASSWORD).await.is(401).body, wrong.body);
    }
    let reasons = app.audit("action=session.sign_in&outcome=denied").await;
    assert_eq!(reasons.iter().map(|entry| entry["count"].as_i64().unwrap()).sum::<i64>(), 5);
}

#[tokio::test]
async fn changing_the_password_ends_the_other_sessions() {
    let app = TestApp::new().await;
    let (alice, elsewhere) = (app.user("alice").await, app.site.login("alice").await);
    let change = |current: &str| {
        alice.post(
            "/v1/account/password",
            json!({"current_password": current, "new_password": "ｆｕｌｌ width ﬁne"}),
        )
    };
    change("not the password").await.fails(401, "invalid_credentials");
    assert_eq!(elsewhere.get("/v1/account/sessions").await.each("sessions", "current").len(), 2);

    change(PASSWORD).await.is(200);
    elsewhere.get("/v1/account").await.is(401);
    assert_eq!(alice.get("/v1/account/sessions").await.each("sessions", "current"), [true]);
    app.site.try_login("alice", PASSWORD).await.is(401);
    app.site.login_with("alice", "full width fine").await;
}

#[tokio::test]
async fn guessing_locks_out_one_address_from_one_name_for_a_while() {
    let app = TestApp::with(&[("TRUSTED_PROXIES", "127.0.0.1")]).await;
    app.user("alice").await;
    for username in ["alice", "nobody"] {
        for _ in 0..10 {
            login_from(&app, "192.0.2.1", &username.to_uppercase(), "not the password")
                .await
                .is(401);
        }
        let refused = login_from(&app, "192.0.2.1", username, PASSWORD).await;
        assert_eq!(refused.fails(429, "too_many_attempts").header("retry-after"), "900");
    }
    login_from(&app, "192.0.2.2", "alice", PASSWORD).await.is(201);
    login_from(&app, "192.0.2.1", "admin", PASSWORD).await.is(201);
    app.wait(15 * MINUTE).await;
    login_from(&app, "192.0.2.1", "alice", PASSWORD).await.is(201);
}

#[tokio::test]
async fn the_registry_shares_the_counters_and_they_survive_a_restart() {
    let app = TestApp::new().await;
    let token = app.user("alice").await.docker().await;
    for number in 0..5 {
        // From no trusted proxy, so this header buys nothing.
        login_from(&app, &format!("192.0.2.{number}"), "alice", "not the password").await.is(401);
        app.site.basic("alice", "not the password").get("/auth/token").await.is(401);
    }
    let app = app.restart_with(&[]).await;
    app.site.try_login("alice", PASSWORD).await.is(429);
    app.site.basic("alice", PASSWORD).get("/auth/token").await.fails(429, "TOOMANYREQUESTS");
    token.0.at(&app.site).get("/auth/token").await.is(200);
}

#[tokio::test]
async fn a_burst_of_guesses_does_not_outrun_the_counter() {
    let app = TestApp::new().await;
    let answers = join_all((0..30).map(|_| app.site.try_login("admin", "not the password"))).await;
    let judged = answers.iter().filter(|answer| answer.status == 401).count();
    assert_eq!(judged, 10);
    assert_eq!(answers.iter().filter(|answer| answer.status == 429).count(), 30 - judged);
}

#[tokio::test]
async fn rate_limits_are_by_class_and_address_and_pass_with_time() {
    let app =
        TestApp::with(&[("RATE_LIMIT__ENABLED", "true"), ("TRUSTED_PROXIES", "127.0.0.1")]).await;
    let knock =
        |address| app.anonymous().call("POST", "/v1/auth/login").header("x-forwarded-for", address);
    for _ in 0..60 {
        knock("192.0.2.1").await.is(400);
    }
    assert_eq!(knock("192.0.2.1").await.fails(429, "rate_limited").header("retry-after"), "1");
    knock("192.0.2.2").await.is(400);

    app.repository("app", "public").await;
    for _ in 0..200 {
        app.anonymous().get("/auth/token").header("x-forwarded-for", "192.0.2.1").await.is(200);
        app.anonymous()
            .get("/v2/app/manifests/latest")
            .header("x-forwarded-for", "192.0.2.1")
            .await
            .is(200);
    }
    app.wait(SECOND).await;
    knock("192.0.2.1").await.is(400);
}

#[tokio::test]
async fn a_stolen_sessions_guesses_are_traced_to_it_and_a_reset_lifts_the_lockout() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let guess = json!({"current_password": "not the password", "new_password": PASSWORD});
    for _ in 0..10 {
        alice.post("/v1/account/password", guess.clone()).await.is(401);
    }
    assert!(app.audit("actor=alice&action=password.change").await[0]["credential_id"].is_string());
    app.site.try_login("alice", PASSWORD).await.is(429);
    let reset = format!("/admin/api/accounts/{}/password", alice.id);
    app.admin.post(&reset, json!({"password": PASSWORD})).await.is(200);
    app.site.login("alice").await;
}
