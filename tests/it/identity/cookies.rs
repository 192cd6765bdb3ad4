//! Cookie sessions on the API, their CSRF tokens, and CORS.

use crate::support::*;

const JSON: &str = "application/json";

async fn web_login(browser: &Browser, username: &str) -> Answer {
    let login = json!({"username": username, "password": PASSWORD}).to_string();
    browser
        .keep(browser.call("POST", "/v1/auth/web/login").header("content-type", JSON).body(login))
        .await
        .is(201)
}

async fn csrf(browser: &Browser) -> String {
    browser.call("GET", "/v1/auth/web/csrf").await.is(200).at("/csrf_token")
}

fn mint(browser: &Browser, media_type: &str) -> Call {
    browser
        .call("POST", "/v1/account/tokens")
        .header("content-type", media_type)
        .body(r#"{"scopes":["admin:dlq"]}"#)
}

#[tokio::test]
async fn a_cookie_reads_freely_and_changes_only_with_its_own_csrf_token() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let (browser, other) = (app.visitor("/account"), app.visitor("/account"));
    let answer = web_login(&browser, "alice").await;
    web_login(&other, "alice").await;
    assert!(answer.json().get("token").is_none());
    assert!(
        answer.header("set-cookie").ends_with("; Path=/; SameSite=Lax; Max-Age=43200; HttpOnly")
    );
    browser.call("GET", "/v1/account/tokens").await.is(200);

    let token = csrf(&browser).await;
    mint(&browser, JSON).await.fails(403, "csrf_required");
    mint(&browser, JSON)
        .header("x-csrf-token", &csrf(&other).await)
        .await
        .fails(403, "csrf_required");
    mint(&browser, "text/plain").header("x-csrf-token", &token).await.is(415);
    let id = mint(&browser, JSON).header("x-csrf-token", &token).await.is(201).at("/token_id");
    browser.call("DELETE", &format!("/v1/account/tokens/{id}")).await.fails(403, "csrf_required");
    let both = browser
        .call("GET", "/v1/account")
        .header("authorization", alice.authorization.as_ref().unwrap());
    both.await.fails(400, "ambiguous_credentials");

    browser.call("POST", "/v1/auth/web/logout").await.fails(403, "csrf_required");
    let out =
        browser.call("POST", "/v1/auth/web/logout").header("x-csrf-token", &token).await.is(200);
    assert!(out.header("set-cookie").starts_with("purser_session=; "));
    browser.call("GET", "/v1/account").await.fails(401, "invalid_token");
}

#[tokio::test]
async fn no_form_on_another_site_can_sign_someone_in() {
    let app = TestApp::new().await;
    let login = json!({"username": "admin", "password": PASSWORD});
    for media_type in
        ["text/plain", "application/x-www-form-urlencoded", "text/plain; application/json"]
    {
        let call = app.anonymous().post("/v1/auth/web/login", login.clone());
        call.header("content-type", media_type).await.is(415);
    }
}

#[tokio::test]
async fn a_cookie_behind_the_gate_can_fetch_its_token_and_prove_a_factor() {
    let app = TestApp::new().await;
    let browser = app.visitor("/account");
    assert_eq!(
        web_login(&browser, "admin").await.json()["second_factor_verification_required"],
        true
    );
    browser
        .call("GET", "/v1/account/tokens")
        .await
        .fails(403, "second_factor_verification_required");
    let prove =
        browser.call("POST", "/v1/account/second-factor/totp/verify").header("content-type", JSON);
    let code = json!({"code": totp(&app.admin.seed, app.now() + 30)});
    prove.header("x-csrf-token", &csrf(&browser).await).body(code.to_string()).await.is(200);
    browser.call("GET", "/v1/account/tokens").await.is(200);
}

#[tokio::test]
async fn each_cookie_opens_only_its_own_listener_and_never_the_registry() {
    let app = TestApp::new().await;
    let (portal, dashboard) = (app.browser("/account", &app.admin).await, app.dashboard().await);
    dashboard.call("GET", "/admin/api/accounts").await.is(200);
    dashboard.call("POST", "/admin/api/audit/verify").await.fails(403, "csrf_required");
    portal.call("GET", "/v2/").await.is(401);

    let secret = |browser: &Browser, name: &str| browser.cookies.lock().unwrap()[name].clone();
    for (path, name, value) in [
        ("/admin/api/accounts", "purser_admin_session", secret(&portal, "purser_session")),
        ("/admin/api/accounts", "purser_admin_session", app.admin.secret().to_owned()),
        ("/v1/account", "purser_session", secret(&dashboard, "purser_admin_session")),
    ] {
        app.anonymous().get(path).header("cookie", &format!("{name}={value}")).await.is(401);
    }
}

#[tokio::test]
async fn under_https_cookies_are_secure_and_prefixed() {
    let app = TestApp::with(&[
        ("BASE_URL", "https://purser.test"),
        ("ADMIN_URL", "https://admin.purser.test"),
    ])
    .await;
    let browser = app.visitor("/account");
    let line = web_login(&browser, "admin").await.header("set-cookie").to_owned();
    assert!(line.starts_with("__Host-purser_session=") && line.ends_with("; HttpOnly; Secure"));
    let planted = line.split(';').next().unwrap().replace("__Host-", "");
    app.anonymous().get("/v1/account").header("cookie", &planted).await.is(401);

    let fields = [("username", "admin"), ("password", PASSWORD)];
    let answer = app.visitor("/admin").send("/sign-in", "/sign-in", &fields).await;
    let line = answer.header("set-cookie");
    assert!(line.starts_with("__Secure-purser_admin_session="));
    assert!(line.ends_with("; Path=/admin; SameSite=Strict; Max-Age=43200; HttpOnly; Secure"));
}

#[tokio::test]
async fn cors_is_for_the_listed_origins_and_v1_alone() {
    const LISTED: &str = "https://app.example.com";
    let allowed = async |app: &TestApp, method, path, origin| {
        let call = app.anonymous().call(method, path).header("origin", origin);
        let answer = call.header("access-control-request-method", "POST").await;
        answer
            .headers
            .keys()
            .any(|name| name.as_str().starts_with("access-control"))
            .then_some(answer)
    };
    let app = TestApp::new().await;
    assert!(allowed(&app, "OPTIONS", "/v1/account", LISTED).await.is_none());

    let app = app
        .restart_with(&[("CORS__ORIGINS", "https://App.example.com/, http://localhost:3000")])
        .await;
    let preflight = allowed(&app, "OPTIONS", "/v1/account/tokens", LISTED).await.unwrap().is(200);
    assert!(preflight.header("access-control-allow-headers").contains("x-csrf-token"));
    let refusal = allowed(&app, "GET", "/v1/account", LISTED)
        .await
        .unwrap()
        .fails(401, "authentication_required");
    assert_eq!(refusal.header("access-control-allow-origin"), LISTED);
    assert_eq!(refusal.header("access-control-allow-credentials"), "true");

    for origin in [
        "http://app.example.com",
        "https://app.example.com.evil.test",
        "https://app.example.com:444",
        "null",
    ] {
        assert!(allowed(&app, "OPTIONS", "/v1/account", origin).await.is_none(), "{origin}");
    }
    for path in ["/account/sign-in", "/v2/", "/auth/token", "/admin/api/accounts"] {
        assert!(allowed(&app, "GET", path, LISTED).await.is_none(), "{path}");
    }
    Home::new(&[("CORS__ORIGINS", "*")])
        .await
        .purser("config check")
        .await
        .fails_saying("CORS__ORIGINS");
}
