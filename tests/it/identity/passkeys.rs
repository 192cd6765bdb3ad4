//! Passkeys and security keys, as a second factor and as the only step.

use crate::support::authenticator::{SYNCABLE, SYNCED, VERIFIED};
use crate::support::*;

const REFUSED: &str = "webauthn_challenge_invalid";

async fn alice_with(flags: u8) -> (TestApp, User, Authenticator) {
    let app = TestApp::new().await;
    let (alice, mut key) = (app.user("alice").await, Authenticator::new(&app.site));
    key.flags = flags;
    key.add_to(&alice).await.is(200);
    (app, alice, key)
}

#[tokio::test]
async fn a_passkey_is_a_second_factor_and_also_the_only_step() {
    let (app, _, key) = alice_with(VERIFIED).await;
    let again = app.site.login("alice").await;
    again.get("/v1/account/tokens").await.fails(403, "second_factor_verification_required");
    key.prove(&again).await.is(200);
    again.get("/v1/account/tokens").await.is(200);

    let signed_in = key.sign_in(&app.site).await.is(201);
    assert_eq!(signed_in.at("/account/username"), "alice");
    app.site.bearer(&signed_in.at("/token")).get("/v1/account/tokens").await.is(200);
    assert_eq!(app.audit("action=session.sign_in").await[0]["reason"], "passkey");
}

#[tokio::test]
async fn a_key_with_no_pin_is_never_the_only_step() {
    let (app, _, mut key) = alice_with(0).await;
    key.prove(&app.site.login("alice").await.session).await.is(200);
    key.sign_in(&app.site).await.fails(400, REFUSED).saying("PIN");
    // Whoever found it has given it one.
    key.flags = VERIFIED;
    key.sign_in(&app.site).await.fails(400, REFUSED).saying("added without a PIN");
}

#[tokio::test]
async fn a_synced_passkey_keeps_working_whatever_its_counter_and_backup_flags_do() {
    let (app, alice, mut key) = alice_with(VERIFIED).await;
    let synced = SYNCABLE | SYNCED;
    for (flags, counter) in
        [(0, 0), (0, 0), (synced, 0), (SYNCABLE, 0), (synced, 9), (synced, 2), (0, 0)]
    {
        (key.flags, key.counter) = (VERIFIED | flags, counter);
        key.prove(&alice).await.is(200);
        key.sign_in(&app.site).await.is(201);
    }
}

#[tokio::test]
async fn a_hardware_key_whose_counter_goes_back_is_refused() {
    let (_app, alice, mut key) = alice_with(VERIFIED).await;
    for (counter, status) in [(5, 200), (5, 400), (0, 400), (6, 200)] {
        key.counter = counter;
        key.prove(&alice).await.is(status);
    }
}

#[tokio::test]
async fn an_answer_works_once_in_time_and_for_the_session_that_asked() {
    let (app, alice, key) = alice_with(VERIFIED).await;
    let finish = |answer: &Value| app.anonymous().post("/v1/auth/passkey/finish", answer.clone());
    let answer = key.sign_in_answer(&app.site).await;
    let (first, second) = tokio::join!(finish(&answer), finish(&answer));
    assert_eq!([first.status.min(second.status), first.status.max(second.status)], [201, 400]);

    let (other, answer) = (app.site.login("alice").await, key.proof(&alice).await);
    key.proof(&other).await;
    other.factor("webauthn/verify/finish", answer.clone()).await.fails(400, REFUSED);
    finish(&answer).await.fails(400, REFUSED);
    alice.factor("webauthn/verify/finish", answer.clone()).await.is(200);
    alice.factor("webauthn/verify/finish", answer).await.fails(400, REFUSED);

    let answer = key.sign_in_answer(&app.site).await;
    app.wait(5 * MINUTE).await;
    finish(&answer).await.fails(400, REFUSED);
}

#[tokio::test]
async fn only_the_accounts_own_key_at_the_right_origin_will_do() {
    let (app, alice, mut key) = alice_with(VERIFIED).await;
    let (bob, mut bobs) = (app.user("bob").await, Authenticator::new(&app.site));
    bobs.add_to(&bob).await.is(200);
    bobs.prove(&alice).await.fails(400, REFUSED);

    let mut copy = Authenticator::new(&app.site);
    (copy.id, copy.user_handle) = (key.id, key.user_handle.clone());
    copy.sign_in(&app.site).await.fails(400, REFUSED);
    copy.add_to(&bob).await.fails(400, REFUSED).saying("already registered");

    bobs.user_handle = key.user_handle.clone();
    bobs.sign_in(&app.site).await.fails(400, REFUSED);
    key.origin = "http://localhost:1".into();
    key.sign_in(&app.site).await.fails(400, REFUSED).saying("not used at http://localhost");
}

#[tokio::test]
async fn a_removed_key_or_a_disabled_account_does_not_sign_in() {
    let (app, alice, key) = alice_with(VERIFIED).await;
    let set = |state| {
        app.admin
            .patch(&format!("/admin/api/accounts/{}", alice.id), json!({"account_state": state}))
    };
    set("disabled").await.is(200);
    let disabled = key.sign_in(&app.site).await.fails(400, REFUSED);
    set("active").await.is(200);
    key.sign_in(&app.site).await.is(201);

    let id = alice.get("/v1/account/second-factor").await.at("/passkeys/0/passkey_id");
    let path = format!("/v1/account/second-factor/webauthn/{id}");
    app.admin.delete(&path).await.is(404);
    alice.delete(&path).await.is(204);
    assert_eq!(key.sign_in(&app.site).await.body, disabled.body);
}

#[tokio::test]
async fn an_origin_that_cannot_work_is_named() {
    let start = |app: &TestApp| app.anonymous().post("/v1/auth/passkey/start", json!({}));
    let app = TestApp::new().await;
    let page = format!("http://{}", app.site.public);
    start(&app)
        .header("origin", &page)
        .await
        .fails(409, "webauthn_origin_unusable")
        .saying("only at http://localhost");

    let app = app
        .restart_with(&[("BASE_URL", "https://192.0.2.1"), ("ADMIN_URL", "http://admin.test")])
        .await;
    start(&app)
        .await
        .fails(409, "webauthn_origin_unusable")
        .saying("not an IP address, in base_url");
    app.visitor("/admin").open("").await.saying("https, or the name localhost, in admin_url");

    let app = app.restart_with(&[("BASE_URL", "https://purser.test")]).await;
    let started = start(&app).header("origin", "https://purser.test").await.is(200);
    assert_eq!(started.at("/credential_assertion/publicKey/rpId"), "purser.test");
}
