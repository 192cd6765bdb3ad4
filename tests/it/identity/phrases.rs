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
