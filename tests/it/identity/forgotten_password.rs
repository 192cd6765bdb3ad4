//! An account's email address: signing in with it, and resetting the password through it.

use super::registration::{register, verify};
use crate::support::*;

const NEW_PASSWORD: &str = "another fine password";

async fn with_alice() -> (TestApp, Sink, User) {
    let (app, mail) = TestApp::with_mail(&[("REGISTRATION__MODE", "open")]).await;
    register(&app, "alice", "alice@example.com").await.is(202);
    verify(&app, &mail.one(&app).await.token()).await.is(200);
    let alice = app.site.login("alice").await;
    (app, mail, alice)
}

async fn forgot(app: &TestApp, who: &str) -> Answer {
    app.anonymous().post("/v1/auth/password/forgot", json!({"username": who})).await.is(202)
}

fn reset(app: &TestApp, token: &str) -> Call {
    app.anonymous()
        .post("/v1/auth/password/reset", json!({"token": token, "password": NEW_PASSWORD}))
}

#[tokio::test]
async fn a_link_replaces_the_password_once_and_the_second_factor_is_still_required() {
    let (app, mail, alice) = with_alice().await;
    let alice = alice.with_totp(app.now()).await;
    let link = async || {
        forgot(&app, " Alice@Example.com").await;
        mail.one(&app).await.token()
    };
    let (first, second) = (link().await, link().await);
    alice.get("/v1/account").await.is(200);
    app.anonymous()
        .post("/v1/auth/password/reset", json!({"token": first, "password": "short"}))
        .await
        .is(400);
    assert_eq!(reset(&app, &first).await.is(200).json(), json!({"username": "alice"}));
    for spent in [first, second] {
        reset(&app, &spent).await.fails(400, "verification_token_invalid");
    }
    alice.get("/v1/account").await.is(401);
    app.site.try_login("alice", PASSWORD).await.is(401);
    let again = app.site.login_with("ALICE@example.com", NEW_PASSWORD).await;
    again.get("/v1/account/tokens").await.fails(403, "second_factor_verification_required");
    again.totp("verify", Some(&totp(&alice.seed, app.now() + 30))).await.is(200);

    let late = link().await;
    app.wait(HOUR).await;
    reset(&app, &late).await.is(400);
}

#[tokio::test]
async fn no_reply_says_who_has_an_account() {
    let (app, mail, _) = with_alice().await;
    register(&app, "pending", "pending@example.com").await.is(202);
    let confirmation = mail.one(&app).await.token();
    for _ in 0..12 {
        app.anonymous()
            .post("/v1/auth/email/resend", json!({"email": "alice@example.com"}))
            .await
            .is(202);
    }
    let known = forgot(&app, "alice").await;
    mail.one(&app).await;
    for who in ["admin", "nobody", "nobody@example.com", "pending@example.com"] {
        assert_eq!(forgot(&app, who).await.body, known.body);
        let (other, wrong) = (
            app.site.try_login(who, "a wrong password").await,
            app.site.try_login("alice@example.com", "a wrong password").await,
        );
        assert_eq!((other.status, other.at("/error/message")), (401, wrong.at("/error/message")));
    }
    assert_eq!(mail.all(&app).await.len(), 0);
    reset(&app, &confirmation).await.is(400);

    for _ in 0..12 {
        assert_eq!(forgot(&app, "alice").await.body, known.body);
    }
    assert!((1..10).contains(&mail.all(&app).await.len()));
}

#[tokio::test]
async fn one_mailbox_is_never_both_factors() {
    let (app, mail, alice) = with_alice().await;
    alice.factor("email/challenge", json!({"email": "alice@example.com"})).await.is(202);
    alice.factor("email/verify", json!({"code": mail.one(&app).await.code()})).await.is(200);
    forgot(&app, "alice").await;
    reset(&app, &mail.one(&app).await.token()).await.is(200);

    let thief = app.site.login_with("alice", NEW_PASSWORD).await;
    for body in [json!({}), json!({"email": "alice@example.com"})] {
        assert!(thief.factor("email/challenge", body).await.status >= 400);
    }
    thief.totp("enroll", None).await.is(403);
    thief.get("/v1/account/tokens").await.is(403);
}

#[tokio::test]
async fn a_confirmation_link_is_sent_again_only_to_an_account_that_waits_for_it() {
    let (app, mail, _) = with_alice().await;
    register(&app, "bob", "bob@example.com").await.is(202);
    mail.one(&app).await;
    for email in ["alice@example.com", "nobody@example.com", "bob@example.com"] {
        app.anonymous().post("/v1/auth/email/resend", json!({"email": email})).await.is(202);
    }
    assert_eq!(verify(&app, &mail.one(&app).await.token()).await.at("/account/username"), "bob");
    app.site.login("bob@example.com").await;
}

#[tokio::test]
async fn an_address_counts_only_between_its_confirmation_and_its_removal() {
    let (app, mail, _) = with_alice().await;
    let browser = app.browser("/account", &app.user("bob").await).await;
    let propose = async |email| {
        let page = browser
            .press(&browser.open("/security").await.form("/address").with("email", email))
            .await;
        page.form("/address/code").with("code", &mail.one(&app).await.code())
    };
    browser
        .press(&propose("alice@example.com").await)
        .await
        .reads(&["another account has that address"]);
    let confirmation = propose("bob@example.com").await;
    app.site.try_login("bob@example.com", PASSWORD).await.is(401);
    browser.press(&confirmation).await.is(200);
    app.site.login("bob@example.com").await;

    forgot(&app, "bob").await;
    let link = mail.one(&app).await.token();
    browser.submit("/security", "/security/address/remove", &[]).await.is(200);
    assert!(mail.one(&app).await.header("Subject").contains("no longer has this address"));
    reset(&app, &link).await.is(400);
    app.site.try_login("bob@example.com", PASSWORD).await.is(401);
}

#[tokio::test]
async fn a_mailbox_does_not_take_an_account_that_an_operator_has_reset_or_activated() {
    let (app, mail, alice) = with_alice().await;
    let reset_factors = async |reason| {
        let path = format!("/admin/api/accounts/{}/second-factor/recovery/reset", alice.id);
        app.admin.post(&path, json!({"reason": reason})).await.is(200);
    };
    let gets_a_link = async |who| {
        forgot(&app, who).await;
        !mail.all(&app).await.is_empty()
    };
    forgot(&app, "alice").await;
    let earlier = mail.one(&app).await.token();
    for (reason, keeps_address) in [("lost_device", true), ("suspected_compromise", false)] {
        reset_factors(reason).await;
        assert!(!gets_a_link("alice").await);
        reset(&app, &earlier).await.is(400);
        app.site.login("alice").await.with_totp(app.now()).await;
        assert_eq!(gets_a_link("alice").await, keeps_address);
    }

    register(&app, "bob", "mistyped@example.com").await.is(202);
    mail.one(&app).await;
    let id = app.admin.get("/admin/api/accounts?prefix=bob").await.at("/accounts/0/id");
    app.admin
        .patch(&format!("/admin/api/accounts/{id}"), json!({"account_state": "active"}))
        .await
        .is(200);
    assert!(!gets_a_link("bob").await);
}
