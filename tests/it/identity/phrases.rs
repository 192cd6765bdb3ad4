//! Accounts without a password, and what a recovery phrase can and cannot sign in to.

use crate::support::*;

const SEALED_KEYS: &str = "/v1/account/sealed-keys";
const OTHER_SECRET: &str = "Hx4dHBsaGRgXFhUUExIREA8ODQwLCgkIBwYFBAMCAQA";

async fn invited(app: &TestApp, new: Value) -> (Browser, Answer) {
    let invitation = app.admin.post("/admin/api/invitations", new).await.is(201);
    let (browser, token) = (app.visitor("/account"), ReceivedEmail(invitation.at("/url")).token());
    let fields = [("token", &*token), ("display_name", "Ana")];
    let answer = browser.send("/sign-in", "/invitation/safety", &fields).await;
    (browser, answer)
}

#[tokio::test]
async fn a_phrase_signs_in_to_a_passwordless_account_until_it_is_replaced() {
    let app = TestApp::new().await;
    let (first, started) = invited(&app, json!({"username": "ana"})).await;
    assert_eq!(started.is(303).header("location"), "/account/safety/setup");
    assert_eq!(first.call("GET", "/account").await.header("location"), "/account/safety/setup");
    // Writing twelve words down can take longer than a proof stays fresh.
    app.wait(30 * MINUTE).await;
    first.api("POST", SEALED_KEYS, sealed_by_phrase("short")).await.is(400);
    first.api("POST", SEALED_KEYS, sealed_by_phrase(SOME_SECRET)).await.is(201);
    first.api("POST", "/v1/contact-invitations", new_seed()).await.is(201);

    let second = app.visitor("/account");
    second
        .signs_in_by_phrase(OTHER_SECRET)
        .await
        .saying("no account here has that recovery phrase");
    second.signs_in_by_phrase(SOME_SECRET).await.is(303);
    second.api("POST", SEALED_KEYS, sealed_by_phrase(OTHER_SECRET)).await.is(201);
    assert_eq!(second.call("GET", SEALED_KEYS).await.each("sealed_keys", "ciphertext"), ["sealed"]);
    app.visitor("/account").signs_in_by_phrase(SOME_SECRET).await.saying("may have been replaced");
    app.visitor("/account").signs_in_by_phrase(OTHER_SECRET).await.is(303);
}

#[tokio::test]
async fn a_phrase_never_stands_in_for_a_password_or_opens_a_disabled_account() {
    let app = TestApp::new().await;
    app.admin.post(SEALED_KEYS, sealed_by_phrase(OTHER_SECRET)).await.is(201);
    app.visitor("/account").signs_in_by_phrase(OTHER_SECRET).await.saying("does not sign you in");

    let ben = app.contact_only(&app.admin, "Ben").await;
    let id = ben.call("GET", "/v1/account").await.at("/account/id");
    app.admin
        .patch(&format!("/admin/api/accounts/{id}"), json!({"account_state": "disabled"}))
        .await
        .is(200);
    app.visitor("/account").signs_in_by_phrase(SOME_SECRET).await.saying("no account here");
}

#[tokio::test]
async fn a_change_of_network_during_the_set_up_locks_nobody_out() {
    let app = TestApp::with(&[("TRUST__MINIMUM", "70"), ("TRUSTED_PROXIES", "127.0.0.0/8")]).await;
    let (ana, _) = invited(&app, json!({"username": "ana"})).await;
    let token = ana.csrf_token().await;
    let store_from = |address| {
        let call = ana
            .call("POST", SEALED_KEYS)
            .header("x-csrf-token", &token)
            .header("x-forwarded-for", address);
        call.header("content-type", "application/json")
            .body(sealed_by_phrase(SOME_SECRET).to_string())
    };
    store_from("192.0.2.1").await.is(201);
    store_from("192.0.2.1").await.is(201);
    store_from("198.51.100.1").await.fails(403, "step_up_required");
}

#[tokio::test]
async fn replacing_a_phrase_takes_a_recent_proof() {
    let app = TestApp::new().await;
    let ben = app.contact_only(&app.admin, "Ben").await;
    app.wait(11 * MINUTE).await;
    ben.api("POST", SEALED_KEYS, sealed_by_phrase(OTHER_SECRET))
        .await
        .fails(403, "step_up_required");
    ben.open("/second-factor").await.saying("Use my recovery phrase");
    ben.signs_in_by_phrase(SOME_SECRET).await.is(303);
    ben.api("POST", SEALED_KEYS, sealed_by_phrase(OTHER_SECRET)).await.is(201);
}

#[tokio::test]
async fn a_new_link_shuts_out_the_last_ones_holder_and_no_token_can_issue_one_past_a_phrase() {
    let app = TestApp::new().await;
    let (first, _) = invited(&app, json!({"username": "ana"})).await;
    let id = first.call("GET", "/v1/account").await.at("/account/id");
    let (account, script) =
        (format!("/admin/api/accounts/{id}"), app.admin.token(&["admin:users"]).await.1);
    let again = script.post(&format!("{account}/invitation"), json!({})).await.is(201);
    let (second, token) = (app.visitor("/account"), ReceivedEmail(again.at("/url")).token());
    second
        .send("/sign-in", "/invitation/safety", &[("token", &token), ("display_name", "Ana")])
        .await
        .is(303);
    first.call("GET", "/v1/account").await.is(401);

    let dashboard = app.dashboard().await;
    dashboard.open("/accounts").await.saying(">invited<");
    second.api("POST", SEALED_KEYS, sealed_by_phrase(SOME_SECRET)).await.is(201);
    assert!(!dashboard.open("/accounts").await.text().contains(">invited<"));
    script.post(&format!("{account}/invitation"), json!({})).await.is(403);
    script.post(&format!("{account}/password"), json!({"password": PASSWORD})).await.is(403);
    app.admin.post(&format!("{account}/invitation"), json!({})).await.is(201);
}

#[tokio::test]
async fn a_phrase_still_signs_in_when_evidence_is_off() {
    let off = [("EVIDENCE__ENABLED", "false")];
    let unused = TestApp::with(&off).await;
    assert!(!unused.visitor("/account").open("/sign-in").await.text().contains("phrase"));
    let app = TestApp::new().await;
    app.contact_only(&app.admin, "Ben").await;
    let app = app.restart_with(&off).await;
    let visitor = app.visitor("/account");
    visitor.open("/sign-in").await.saying("I have a recovery phrase");
    visitor.call("GET", "/static/crypto/words.json").await.is(200);
    visitor.signs_in_by_phrase(SOME_SECRET).await.is(303);
}

#[tokio::test]
async fn an_admins_invitation_takes_a_password() {
    let app = TestApp::new().await;
    let (_, answer) = invited(&app, json!({"username": "boss", "role": "admin"})).await;
    answer.is(409).saying("for choosing a password");
}

#[tokio::test]
async fn a_sealed_key_goes_with_its_passkey_and_no_token_can_read_it() {
    let app = TestApp::new().await;
    let (ana, mut passkey) = (app.user("ana").await, Authenticator::new(&app.site));
    let registration = passkey.registration(&ana).await;
    let sealed = json!({"public_key": REAL_KEY, "ciphertext": "sealed", "credential_id": registration["id"]});
    ana.factor("webauthn/register/finish", registration).await.is(200);
    app.admin.post(SEALED_KEYS, sealed.clone()).await.is(404);
    let passkey_id = ana.post(SEALED_KEYS, sealed).await.is(201).at("/sealed_key/passkey_id");
    ana.token(&["incidents:capture", "incidents:read"]).await.1.get(SEALED_KEYS).await.is(403);

    ana.delete(&format!("/v1/account/second-factor/webauthn/{passkey_id}")).await.is(204);
    assert_eq!(app.count("sealed_keys").await, 0);
}
