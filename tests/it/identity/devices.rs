//! A device is one thing, with its sessions, its tokens and its passkeys.

use crate::support::*;

const DEVICES: &str = "/v1/account/devices";

async fn sign_in_on(app: &TestApp, device_key: &str) -> User {
    let login =
        app.anonymous().post("/v1/auth/login", json!({"username": "ana", "password": PASSWORD}));
    let answer = login.header("purser-device", device_key).await.is(201);
    User { session: app.site.bearer(&answer.at("/token")), ..app.admin.clone() }
}

async fn other_device(user: &Caller) -> String {
    let devices = user.get(DEVICES).await.is(200).json()["devices"].take();
    let other = devices.as_array().unwrap().iter().rfind(|it| it["current"] == false).unwrap();
    format!("{DEVICES}/{}", other["device_id"].as_str().unwrap())
}

#[tokio::test]
async fn removing_a_device_ends_everything_on_it_and_nothing_elsewhere() {
    let app = TestApp::new().await;
    let laptop = app.user("ana").await;
    app.wait(SECOND).await;
    let (phone, again) = (sign_in_on(&app, "phone").await, sign_in_on(&app, "phone").await);
    assert_eq!(laptop.get(DEVICES).await.each("devices", "current"), [true, false]);
    let (on_phone, on_laptop) =
        (phone.token(&["incidents:capture"]).await.1, laptop.token(&["incidents:capture"]).await.1);
    let (mut phones_key, mut laptops_key) =
        (Authenticator::new(&app.site), Authenticator::new(&app.site));
    phones_key.add_to(&phone).await.is(200);
    phones_key.prove(&again).await.is(200);
    let recording = on_phone.record().await.by(&phone);
    recording
        .escalate(json!({"trigger": "missed_checkin", "interval_seconds": 3600}))
        .await
        .is(200);
    // The laptop proves itself with a recovery code, so the phone's passkey is never used there.
    let code = json!({"code": phone.recovery_codes().await[0]});
    laptop.factor("recovery-codes/verify", code).await.is(200);
    laptops_key.add_to(&laptop).await.is(200);

    app.user("ben").await.delete(&other_device(&laptop).await).await.is(404);
    laptop.delete(&other_device(&laptop).await).await.is(204);
    for gone in [&phone.session, &again.session, &on_phone] {
        gone.get("/v1/incidents").await.is(401);
    }
    assert!(phones_key.sign_in(&app.site).await.status >= 400);
    on_laptop.get("/v1/incidents").await.is(200);
    laptops_key.sign_in(&app.site).await.is(201);
    assert_eq!(recording.by(&laptop).escalation().await["state"], "armed");
}

#[tokio::test]
async fn a_lost_phone_with_the_only_passkey_and_a_saved_password_cannot_enrol_again() {
    let app = TestApp::new().await;
    let laptop = app.user("ana").await;
    let phone = sign_in_on(&app, "phone").await;
    Authenticator::new(&app.site).add_to(&phone).await.is(200);
    let codes = phone.recovery_codes().await;
    laptop.factor("recovery-codes/verify", json!({"code": codes[0]})).await.is(200);
    laptop.delete(&other_device(&laptop).await).await.is(204);

    let thief = sign_in_on(&app, "phone").await;
    for step in ["totp/enroll", "webauthn/register/start"] {
        thief.factor(step, json!({})).await.fails(403, "second_factor_verification_required");
    }
    laptop.totp("enroll", None).await.is(201);
}

#[tokio::test]
async fn the_portal_revokes_a_recorders_token_only_with_its_device() {
    let app = TestApp::new().await;
    let ana = app.user("ana").await;
    let new = |on_device| json!({"scopes": ["incidents:capture"], "on_device": on_device});
    let own = ana.post("/v1/account/tokens", new(true)).await.at("/token_id");
    let for_elsewhere = ana.post("/v1/account/tokens", new(false)).await.at("/token_id");
    let page = app
        .browser("/account", &ana)
        .await
        .open("/tokens")
        .await
        .saying("Revoke its device")
        .text();
    assert_eq!(
        [own, for_elsewhere].map(|id| page.contains(&format!("{id}/revoke"))),
        [false, true]
    );
}

#[tokio::test]
async fn removing_a_device_takes_a_recent_proof() {
    let app = TestApp::new().await;
    app.site.login("admin").await;
    app.wait(11 * MINUTE).await;
    app.admin.delete(&other_device(&app.admin).await).await.fails(403, "step_up_required");
    app.admin.totp("verify", Some(&totp(&app.admin.seed, app.now()))).await.is(200);
    app.admin.delete(&other_device(&app.admin).await).await.is(204);
}

#[tokio::test]
async fn a_machine_that_ran_login_is_one_device_however_often_it_did() {
    let stage = Stage::new().await;
    stage.owner.typing("login -u owner", PASSWORD).await.succeeds();
    let elsewhere = stage.server.site.login("owner").await;
    assert_eq!(elsewhere.get(DEVICES).await.each("devices", "current"), [false, true]);

    elsewhere.delete(&other_device(&elsewhere).await).await.is(204);
    stage.owner.purser("incident list").await.fails_saying("run `purser login`");
    assert_eq!(stage.home.purser("token list owner").await.succeeds(), "");
    stage.owner.purser("logout").await.succeeds();
}
