//! RFC 8628, and `purser login` on top of it.

use crate::support::*;

struct Device<'a> {
    app: &'a TestApp,
    codes: Answer,
}

impl<'a> Device<'a> {
    async fn new(app: &'a TestApp, form: &str) -> Self {
        Self {
            app,
            codes: app
                .anonymous()
                .call("POST", "/v1/auth/device/code")
                .body(form.to_owned())
                .await
                .is(200),
        }
    }

    fn poll(&self) -> Call {
        let grant = "grant_type=urn:ietf:params:oauth:grant-type:device_code&client_id=test";
        let form = format!("{grant}&device_code={}", self.codes.at("/device_code"));
        self.app.anonymous().call("POST", "/v1/auth/device/token").body(form)
    }

    async fn hears(&self) -> String {
        self.poll().await.is(400).at("/error")
    }

    fn answer(&self, by: &Caller, verb: &str) -> Call {
        by.post(
            &format!("/v1/auth/device/{verb}"),
            json!({"user_code": self.codes.at("/user_code")}),
        )
    }
}

#[tokio::test]
async fn a_device_waits_slows_down_and_collects_its_session_once() {
    let app = TestApp::new().await;
    let device = Device::new(&app, "client_id=test").await;
    let page = format!("http://localhost:{}/account/device", app.site.public.port());
    assert_eq!(device.codes.at("/verification_uri"), page);
    assert_eq!(device.hears().await, "authorization_pending");
    assert_eq!(device.hears().await, "slow_down");
    app.wait(2 * SECOND).await;
    assert_eq!(device.hears().await, "authorization_pending");

    device.answer(&app.admin, "approve").await.is(200);
    device.answer(&app.user("bob").await.session, "approve").await.fails(400, "user_code_invalid");
    let (first, second) = tokio::join!(device.poll(), device.poll());
    let (granted, refused) = if first.status == 200 { (first, second) } else { (second, first) };
    assert_eq!(refused.is(400).at("/error"), "invalid_grant");

    let session = app.site.bearer(&granted.at("/access_token"));
    session.get("/v1/account/sessions").await.is(200).saying(r#""label":"test""#);
    // Whoever tricked someone into approving gets neither their factors nor another session.
    session
        .post("/v1/account/second-factor/totp/enroll", json!({}))
        .await
        .fails(403, "step_up_required");
    Device::new(&app, "").await.answer(&session, "approve").await.fails(403, "step_up_required");
}

#[tokio::test]
async fn with_scopes_it_gets_a_token_that_has_only_those() {
    let app = TestApp::new().await;
    let device = Device::new(&app, r#"{"scope": "repository:app:pull incidents:capture"}"#).await;
    device.answer(&app.admin, "approve").await.is(200);
    let granted = device.poll().await.is(200);
    assert_eq!(granted.at("/scope"), "repository:app:pull incidents:capture");
    app.site.bearer(&granted.at("/access_token")).record().await;
    Docker(app.site.basic("admin", &granted.at("/access_token"))).push("app").await.is(403);

    let ask =
        |form: &str| app.anonymous().call("POST", "/v1/auth/device/code").body(form.to_owned());
    assert_eq!(ask("scope=everything").await.is(400).at("/error"), "invalid_scope");
}

#[tokio::test]
async fn refusal_expiry_and_the_approvers_end_each_stop_it() {
    let app = TestApp::new().await;
    let refused = Device::new(&app, "").await;
    refused.answer(&app.admin, "deny").await.is(200);
    refused.answer(&app.admin, "approve").await.is(400);
    assert_eq!(refused.hears().await, "access_denied");

    let (alice, orphan) = (app.user("alice").await, Device::new(&app, "").await);
    orphan.answer(&alice, "approve").await.is(200);
    alice.post("/v1/auth/logout", json!({})).await.is(200);
    assert_eq!(orphan.hears().await, "invalid_grant");

    let (bob, late) = (app.user("bob").await, Device::new(&app, "").await);
    app.wait(10 * MINUTE).await;
    late.answer(&bob, "approve").await.fails(400, "user_code_invalid");
    assert_eq!(late.hears().await, "expired_token");
}

#[tokio::test]
async fn user_codes_are_taken_as_typed_and_cannot_be_guessed() {
    let app = TestApp::new().await;
    let (alice, device) =
        (app.browser("/account", &app.user("alice").await).await, Device::new(&app, "").await);
    let typed = device.codes.at("/user_code").to_lowercase().replace('-', "+");
    let page =
        alice.open(&format!("/device?user_code={typed}")).await.saying("Approve this device?");
    assert!(!page.text().contains("different network address"));
    assert_eq!(device.hears().await, "authorization_pending");

    for _ in 0..10 {
        alice.open("/device?user_code=AAAA-AAAA").await.saying("no device is waiting");
    }
    alice.open(&format!("/device?user_code={typed}")).await.is(429);
}

#[tokio::test]
async fn a_request_from_elsewhere_is_pointed_out() {
    let app = TestApp::with(&[("TRUSTED_PROXIES", "127.0.0.1")]).await;
    let codes = app
        .anonymous()
        .post("/v1/auth/device/code", json!({}))
        .header("x-forwarded-for", "192.0.2.7")
        .await;
    let alice = app.browser("/account", &app.user("alice").await).await;
    alice
        .open(&format!("/device?user_code={}", codes.at("/user_code")))
        .await
        .saying("different network address");
}

#[tokio::test]
async fn purser_login_shows_a_code_and_goes_on_as_its_person_decides() {
    let app = TestApp::new().await;
    let terminal = Terminal::new();
    terminal.log_in(&app.admin, "deny").await.fails_saying("refused in the browser");
    assert!(terminal.log_in(&app.admin, "approve").await.succeeds().ends_with("as admin\n"));
    terminal.purser("incident list").await.succeeds();
}

#[tokio::test]
async fn an_approved_session_is_as_limited_where_the_account_has_no_factor() {
    let app = TestApp::new().await;
    let (alice, device) = (app.user("alice").await, Device::new(&app, "").await);
    device.answer(&alice, "approve").await.is(200);
    let session = app.site.bearer(&device.poll().await.is(200).at("/access_token"));
    Device::new(&app, "").await.answer(&session, "approve").await.fails(403, "step_up_required");
    User { session, ..alice }.totp("enroll", None).await.fails(403, "step_up_required");
}

#[tokio::test]
async fn purser_login_with_a_password_takes_a_recovery_code_and_names_a_wrong_listener() {
    let app = TestApp::new().await;
    let (terminal, codes) = (Terminal::new(), app.admin.recovery_codes().await);
    let login = |at| format!("login --server http://{at} -u admin");
    let typed = format!("{PASSWORD}\nBCDF-BCDF\n{}\n", codes[0].to_lowercase());
    terminal.typing(&login(app.site.private), &typed).await.fails_saying("public listener");
    let output = terminal.typing(&login(app.site.public), &typed).await;
    assert!(
        output.stderr.contains("wrong, or already used") && output.stderr.contains("only record")
    );
    output.succeeds();
}
