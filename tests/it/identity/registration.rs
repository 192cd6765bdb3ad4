//! The four registration modes.

use crate::support::*;

const OPEN: &[(&str, &str)] = &[("REGISTRATION__MODE", "open")];

pub fn register(app: &TestApp, username: &str, email: &str) -> Call {
    app.anonymous().post(
        "/v1/auth/register",
        json!({"username": username, "email": email, "password": PASSWORD}),
    )
}

pub fn verify(app: &TestApp, token: &str) -> Call {
    app.anonymous().post("/v1/auth/email/verify", json!({"token": token}))
}

#[tokio::test]
async fn only_the_open_mode_takes_anyone() {
    let mut app = TestApp::new().await;
    register(&app, "alice", "alice@example.com").await.fails(403, "registration_disabled");
    for (mode, status, code) in [
        ("admin_only", 403, "registration_disabled"),
        ("paid", 503, "registration_payment_unavailable"),
    ] {
        app = app.restart_with(&[("REGISTRATION__MODE", mode)]).await;
        register(&app, "alice", "alice@example.com").await.fails(status, code);
        register(&app, "", "").await.fails(status, code);
        app.visitor("/account").open("/register").await.is(status).saying("operator");
    }
    assert_eq!(app.count("accounts").await, 1);
    Home::new(OPEN).await.purser("serve --init").await.fails_saying("needs mail.url");
}

#[tokio::test]
async fn an_account_is_pending_until_its_link_is_used_once() {
    let (app, mail) = TestApp::with_mail(&[OPEN[0], ("SECOND_FACTOR__REQUIRED_FOR", "user")]).await;
    register(&app, " Alice ", "Alice@Example.com").header("host", "evil.test").await.is(202);
    let letter = mail.one(&app).await;
    let link = format!("http://localhost:{}/verify-email#token=", app.site.public.port());
    let token = letter.after(&link);
    app.site.try_login("alice", PASSWORD).await.fails(401, "invalid_credentials");
    app.site.bearer(&token).get("/v1/account").await.is(401);

    let (first, second) = tokio::join!(verify(&app, &token), verify(&app, &token));
    assert_eq!(first.status + second.status, 600);
    verify(&app, &token).await.fails(400, "verification_token_invalid");
    let alice = app.site.login("alice").await;
    assert_eq!(alice.get("/v1/account").await.at("/account/email"), "alice@example.com");
    // The link was not a second factor.
    alice.get("/v1/account/tokens").await.fails(403, "second_factor_setup_required");
}

#[tokio::test]
async fn the_reply_is_the_same_whatever_is_taken() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    app.repository("team/api", "private").await;
    let fresh = register(&app, "alice", "alice@example.com").await.is(202);
    verify(&app, &mail.one(&app).await.token()).await.is(200);

    for (username, email, subject) in [
        ("admin", "other@example.com", "Choose another username"),
        ("team", "other@example.com", "Choose another username"),
        ("other", "ALICE@example.com", "You already have"),
    ] {
        assert_eq!(register(&app, username, email).await.is(202).body, fresh.body);
        let letter = mail.one(&app).await;
        assert!(letter.header("Subject").starts_with(subject) && !letter.0.contains("token="));
    }
    assert_eq!(app.count("accounts").await, 2);
}

#[tokio::test]
async fn the_first_to_be_confirmed_has_the_name_and_the_address() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    let link = async |username, email| {
        register(&app, username, email).await.is(202);
        mail.one(&app).await
    };
    let (mistyped_name, mistyped_address) =
        (link("alcie", "alice@example.com").await, link("alice", "alice@exmaple.com").await);
    let right = link("alice", "alice@example.com").await;
    assert!(
        right.0.contains("earlier registration")
            && !mistyped_address.0.contains("earlier registration")
    );
    let rival = link("alice", "rival@example.com").await;

    assert_eq!(verify(&app, &right.token()).await.at("/account/email"), "alice@example.com");
    for spent in [right, mistyped_name, mistyped_address, rival] {
        verify(&app, &spent.token()).await.fails(400, "verification_token_invalid");
    }
    app.site.login("alice").await;
    assert_eq!(
        (app.count("accounts").await, app.audit("action=account.delete").await.len()),
        (2, 2)
    );
}

#[tokio::test]
async fn a_stranger_neither_ends_a_link_nor_changes_its_password() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    register(&app, "alice", "alice@example.com").await.is(202);
    let own = mail.one(&app).await.token();
    app.add_crew(json!({"account": "alice"})).await;
    let theirs = json!({"username": "alice", "email": "alice@example.com", "password": "a stranger's password"});
    app.anonymous().post("/v1/auth/register", theirs).await.is(202);

    verify(&app, &own).await.is(200);
    verify(&app, &mail.one(&app).await.token()).await.is(400);
    app.site.login("alice").await.docker().await.push("alice/app").await.is(201);
}

#[tokio::test]
async fn trying_a_name_again_does_not_tell_whether_an_address_has_an_account() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    register(&app, "alice", "alice@example.com").await.is(202);
    verify(&app, &mail.one(&app).await.token()).await.is(200);
    for (probe, target) in [("one", "alice@example.com"), ("two", "nobody@example.com")] {
        register(&app, probe, target).await.is(202);
        mail.one(&app).await;
        let contact = json!({"recipient_username": probe});
        app.admin.post("/v1/trusted-contact-relationships", contact).await.is(404);
        register(&app, probe, &format!("{probe}@example.com")).await.is(202);
        assert!(mail.one(&app).await.header("Subject").starts_with("Confirm"));
    }
}

#[tokio::test]
async fn an_operator_can_use_a_name_that_is_not_confirmed_and_nobody_can_pass_for_the_host() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    register(&app, "root", "stranger@example.com").await.is(202);
    app.create_account("root", "admin").await.is(201);
    verify(&app, &mail.one(&app).await.token()).await.is(400);

    for name in ["host", "anonymous", &app.admin.id] {
        app.create_account(name, "user").await.fails(409, "username_taken");
        register(&app, name, "stranger@example.com").await.is(202);
        assert!(mail.one(&app).await.header("Subject").starts_with("Choose another"));
    }
}

#[tokio::test]
async fn an_unconfirmed_name_is_given_back_and_no_other_account_is_touched() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    let bob = app.user("bob").await;
    let pending = json!({"account_state": "pending_email_verification"});
    app.admin.patch(&format!("/admin/api/accounts/{}", bob.id), pending).await.is(200);
    register(&app, "team", "squatter@example.com").await.is(202);
    let token = mail.one(&app).await.token();
    register(&app, "team", "second@example.com").await.is(202);

    app.wait(2 * DAY).await;
    verify(&app, &token).await.fails(400, "verification_token_invalid");
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("accounts WHERE username IN ('bob', 'team')").await, 1);
    assert_eq!(app.count("namespaces WHERE name IN ('bob', 'team')").await, 1);
    assert_eq!(app.count("challenges").await, 0);
}

#[tokio::test]
async fn a_link_does_not_undo_what_an_operator_decided() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    register(&app, "alice", "alice@example.com").await.is(202);
    let id = app.admin.get("/admin/api/accounts?prefix=ali").await.at("/accounts/0/id");
    app.admin
        .patch(&format!("/admin/api/accounts/{id}"), json!({"account_state": "disabled"}))
        .await
        .is(200);
    verify(&app, &mail.one(&app).await.token()).await.is(400);
    register(&app, "alice", "alice@example.com").await.is(202);
    assert_eq!(app.count("accounts WHERE state = 'disabled'").await, 1);
}

#[tokio::test]
async fn nobodys_mailbox_can_be_flooded_or_added_to_a_letter() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    for _ in 0..12 {
        register(&app, "admin", "victim@example.com").await.is(202);
    }
    assert_eq!(mail.all(&app).await.len(), 10);
    for email in
        ["a@example.com\r\nBcc: b@example.com", "a@example.com, b@example.com", "<b>@example.com"]
    {
        register(&app, "alice", email).await.is(400).saying("email: must be");
    }
}
