//! The trust score, and proving oneself again for a sensitive action.

use crate::support::*;

const SETTINGS: [(&str, &str); 2] = [("TRUST__MINIMUM", ""), ("TRUSTED_PROXIES", "127.0.0.1")];

fn mint(caller: &Caller) -> Call {
    caller.post("/v1/account/tokens", json!({"scopes": ["repository:*:pull"]}))
}

async fn score(caller: &Caller) -> Value {
    caller.get("/v1/account").await.is(200).json()["trust"]["score"].take()
}

#[tokio::test]
async fn every_sensitive_action_waits_for_a_fresh_proof_and_no_other_does() {
    let app = TestApp::with(&SETTINGS).await;
    let (admin, bob) = (&app.admin, app.user("bob").await);
    let (recording, (token_id, token)) =
        (admin.record().await, admin.token(&["admin:users"]).await);
    let sensitive = async || {
        [
            mint(admin).await,
            admin.post("/v1/auth/jwt", json!({})).await,
            admin.post("/v1/hold/crew", json!({"account": "bob"})).await,
            admin.patch("/v1/hold", json!({"public": true})).await,
            admin
                .patch(&format!("/admin/api/accounts/{}", bob.id), json!({"role": "auditor"}))
                .await,
            admin.totp("enroll", None).await,
            recording.delete().await,
        ]
    };
    assert_eq!(score(admin).await, 95);
    app.wait(4 * HOUR - SECOND).await;
    mint(admin).await.is(201);
    app.wait(SECOND).await;
    assert_eq!(score(admin).await, 65);
    for answer in sensitive().await {
        answer.fails(403, "step_up_required");
    }
    let entry = &app.audit("action=crew.add&outcome=denied").await[0];
    assert_eq!(
        (&entry["trust_score"], &entry["trust_parts"]),
        (&json!(65), &json!("totp 45, age 10, did 10, network 0"))
    );

    // Recording, sharing and revoking are never held up; nor is a token, which could not prove more.
    admin.record().await.link(json!({})).await.is(201);
    token.post("/admin/api/accounts", json!({"username": "bot", "robot": true})).await.is(201);
    admin.delete(&format!("/v1/account/tokens/{token_id}")).await.is(204);

    admin.post("/v1/auth/step-up", json!({"password": PASSWORD})).await.is(409);
    admin.totp("verify", Some(&totp(&admin.seed, app.now()))).await.is(200);
    for answer in sensitive().await {
        assert!(answer.status < 300, "{answer:?}");
    }
}

#[tokio::test]
async fn another_network_takes_a_new_proof_and_is_then_the_sessions_own() {
    let app = TestApp::with(&SETTINGS).await;
    app.user("bob").await;
    let from = |call: Call, address| call.header("x-forwarded-for", address);
    let login =
        app.anonymous().post("/v1/auth/login", json!({"username": "bob", "password": PASSWORD}));
    let bob = app.site.bearer(&from(login, "192.0.2.1").await.at("/token"));
    from(mint(&bob), "192.0.2.200").await.is(201);
    from(mint(&bob), "198.51.100.1").await.fails(403, "step_up_required");
    from(bob.post("/v1/account/second-factor/totp/enroll", json!({})), "198.51.100.1")
        .await
        .is(403);

    let step_up = |password| {
        from(bob.post("/v1/auth/step-up", json!({"password": password})), "198.51.100.1")
    };
    step_up("not the password").await.is(401);
    step_up(PASSWORD).await.is(200);
    from(mint(&bob), "198.51.100.1").await.is(201);
    from(mint(&bob), "192.0.2.1").await.is(403);

    // An operator signs in from outside, and reaches the private listener through a tunnel.
    let robot = app.admin.post("/admin/api/accounts", json!({"username": "bot", "robot": true}));
    from(robot, "192.0.2.1").await.is(201);
}

#[tokio::test]
async fn the_pages_ask_for_whatever_the_account_has() {
    let (app, pds) = TestApp::with_atproto(&SETTINGS).await;
    let (bob, alice) = (app.user("bob").await, app.sailor(&pds, "alice.test").await);
    let (by_password, dashboard) = (app.browser("/account", &bob).await, app.dashboard().await);
    app.wait(5 * HOUR).await;
    let token = [("purpose", "pull"), ("expires", "30d")];
    for (browser, words) in
        [(&by_password, "current-password"), (&alice.browser, "Sign in again with your handle")]
    {
        let detour = browser.send("/tokens", "/tokens", &token).await.is(303);
        assert_eq!(detour.header("location"), "/account/second-factor?next=%2Faccount%2Ftokens");
        browser.open("/second-factor").await.saying(words).saying("Nothing was changed yet");
    }
    by_password
        .send("/second-factor", "/second-factor/password", &[("password", PASSWORD)])
        .await
        .is(303);
    let leaving =
        alice.browser.send("/second-factor", "/sign-in/atproto", &[("handle", &alice.did)]).await;
    alice.browser.come_back(&pds.consent(leaving)).await.is(303);
    for browser in [&by_password, &alice.browser] {
        browser.send("/tokens", "/tokens", &token).await.is(200);
    }

    let change = async || {
        dashboard
            .send("/crew", "/crew", &[("who", "bob"), ("role", "member")])
            .await
            .header("location")
            .to_owned()
    };
    assert!(change().await.starts_with("/admin/second-factor?"));
    let code = totp(&app.admin.seed, app.now());
    dashboard.send("/second-factor", "/second-factor/totp", &[("code", &code)]).await.is(303);
    assert_eq!(change().await, "/admin/crew");
}

#[tokio::test]
async fn the_audit_chain_covers_the_score() {
    let app = TestApp::new().await;
    let is_intact = async || {
        app.admin.post("/admin/api/audit/verify", json!({})).await.json()["intact"] == true
    };
    assert!(is_intact().await);
    app.server
        .execute("UPDATE audit_entries SET trust_score = NULL, trust_parts = NULL")
        .await
        .unwrap();
    assert!(!is_intact().await);
}
