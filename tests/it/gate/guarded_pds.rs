//! The reference PDS behind a real proxy, with Purser's second factor on its password routes.

use crate::support::gate::*;
use crate::support::*;

const CREATE: &str = "/xrpc/com.atproto.server.createSession";
const SIGN_IN: &str = "/@atproto/oauth-provider/~api/sign-in";
const JSON: &str = "Content-Type: application/json\r\n";

struct Scene {
    network: Network,
    proxy: Proxy,
    app: TestApp,
    mail: Sink,
    /// The account that `alice.test` is linked to, with an authenticator app.
    alice: User,
    did: String,
    at_pds: Caller,
}

impl Scene {
    async fn behind(example: &str) -> Self {
        let front = free_address();
        let network = Network::known_as(Some(front.port())).await;
        let file = GateFile::of(&format!(
            "gate.pds_url = 'http://{}'\ngate.routes = [{{ path = '/*', require = {{ handle_ends_with = 'alice.test' }} }}]\n\
             [[gate.issuers]]\nhs256_secret = {}",
            network.pds.public, network.places["secret"]
        ));
        let settings =
            [network.settings(), vec![("CONFIG", &file.1), ("BASE_URL", "http://localhost:8080")]]
                .concat();
        let (app, mail) = TestApp::with_mail(&settings).await;
        let proxy = Proxy::start(example, front, &app.site, &network.pds).await;
        let ((did, at_pds), alice) = (
            network.account("alice.test").await,
            app.user("alice").await.with_totp(app.now()).await,
        );
        app.server
            .execute(&format!("UPDATE accounts SET did = '{did}' WHERE username = 'alice'"))
            .await
            .unwrap();
        Self { network, proxy, app, mail, alice, did, at_pds }
    }

    async fn create_session(&self, path: &str, identifier: &str, more: Value) -> (u16, String) {
        let body = with(json!({"identifier": identifier, "password": PASSWORD}), more);
        self.proxy.raw(&format!("POST {path}"), JSON, &body.to_string()).await
    }

    /// As the PDS's own page sends it.
    async fn sign_in(&self, path: &str, username: &str, more: Value) -> (u16, String) {
        let (origin, token) =
            (format!("http://localhost:{}", self.proxy.site.public.port()), "a".repeat(24));
        let headers = format!(
            "{JSON}Origin: {origin}\r\nReferer: {origin}/account\r\nSec-Fetch-Mode: same-origin\r\nSec-Fetch-Site: same-origin\r\n\
             Cookie: csrf-token={token}\r\nX-CSRF-Token: {token}\r\n"
        );
        let body = with(
            json!({"username": username, "password": PASSWORD, "locale": "en", "remember": true}),
            more,
        );
        self.proxy.raw(&format!("POST {path}"), &headers, &body.to_string()).await
    }

    async fn next_code(&self) -> String {
        self.app.wait(30 * SECOND).await;
        totp(&self.alice.seed, self.app.now())
    }
}

#[track_caller]
fn says((status, answer): (u16, String), expected: u16, words: &str) {
    assert!(status == expected && answer.contains(words), "{answer}");
    assert!(
        status == 200 || !["Jwt", "ephemeralToken", "ses-id"].iter().any(|it| answer.contains(it)),
        "{answer}"
    );
}

async fn no_spelling_skips_the_code(example: &str) {
    let scene = Scene::behind(example).await;
    for who in [
        "alice.test",
        "ALICE.Test",
        &scene.did,
        "alice.test@purser.internal",
        "Alice.Test@PURSER.internal",
    ] {
        says(scene.create_session(CREATE, who, json!({})).await, 401, "AuthFactorTokenRequired");
        says(
            scene.sign_in(SIGN_IN, who, json!({})).await,
            401,
            "second_authentication_factor_required",
        );
    }
    let spellings = |path: &str| {
        let (start, last) = path.rsplit_once('/').unwrap();
        let escaped = format!("{start}/%{:02x}{}", last.as_bytes()[0], last.split_at(1).1);
        [
            path.to_uppercase(),
            path.to_lowercase(),
            format!("{path}/"),
            format!("{path}?a=/../b"),
            format!("/{path}"),
            format!("{path}#"),
            format!("{path}#/../x"),
            format!("{start}\\{last}#"),
            format!("{start}/./{last}"),
            format!("{path}/../x"),
            format!("{path};a"),
            format!("http://localhost{path}"),
            escaped,
        ]
    };
    for (create, sign_in) in spellings(CREATE).iter().zip(spellings(SIGN_IN)) {
        for answer in [
            scene.create_session(create, "alice.test", json!({})).await,
            scene.sign_in(&sign_in, "alice.test", json!({})).await,
        ] {
            let status = answer.0.max(400);
            says(answer, status, "");
        }
    }

    let create = async |more| scene.create_session(CREATE, "alice.test", more).await;
    let code = scene.next_code().await;
    says(
        create(json!({"password": "a wrong password", "authFactorToken": code})).await,
        401,
        "Invalid identifier or password",
    );
    says(create(json!({"authFactorToken": "AAAAA-AAAAA"})).await, 401, "Token is invalid");
    says(create(json!({"authFactorToken": code})).await, 200, "accessJwt");
    says(
        scene.sign_in(SIGN_IN, "alice.test", json!({"emailOtp": code})).await,
        401,
        "second_authentication",
    );
    says(
        scene.sign_in(SIGN_IN, "alice.test", json!({"emailOtp": scene.next_code().await})).await,
        200,
        "ses-id",
    );

    let made =
        scene.at_pds.post("/xrpc/com.atproto.server.createAppPassword", json!({"name": "phone"}));
    let app_password = made.header("content-type", "application/json").await.at("/password");
    says(create(json!({"password": app_password})).await, 200, "accessJwt");
    let (_, bob) = scene.network.account("bob.test").await;
    says(scene.create_session(CREATE, "bob.test", json!({})).await, 200, "accessJwt");
    says(scene.sign_in(SIGN_IN, "bob.test", json!({})).await, 200, "ses-id");

    let passed = scene.at_pds.at(&scene.app.site).check("GET /feed").await.is(200);
    assert_eq!(
        [passed.header("x-auth-did"), passed.header("x-auth-handle")],
        [&scene.did, "alice.test"]
    );
    bob.at(&scene.app.site).check("GET /feed").await.is(403);

    for _ in 0..10 {
        says(create(json!({"authFactorToken": "000000"})).await, 401, "");
    }
    says(
        create(json!({"authFactorToken": scene.next_code().await})).await,
        429,
        "too many attempts",
    );
}

#[tokio::test]
#[ignore = "needs the reference PDS and nginx; tests/full.sh runs it"]
async fn behind_nginx() {
    no_spelling_skips_the_code("pds.nginx.conf").await;
}

#[tokio::test]
#[ignore = "needs the reference PDS and Caddy; tests/full.sh runs it"]
async fn behind_caddy() {
    no_spelling_skips_the_code("pds.Caddyfile").await;
}

#[tokio::test]
#[ignore = "needs the reference PDS, Caddy and Chromium; tests/full.sh runs it"]
async fn its_oauth_page_asks_for_the_code() {
    let scene = Scene::behind("pds.Caddyfile").await;
    let (app, alice) = (&scene.app, &scene.alice);
    app.server
        .execute(&format!("INSERT INTO email_factors VALUES ('{}', 'alice@example.com')", alice.id))
        .await
        .unwrap();
    // If the database fails, the answer must not claim that a code was sent.
    app.server.execute("ALTER TABLE failed_attempts RENAME TO unavailable").await.unwrap();
    says(scene.create_session(CREATE, "alice.test", json!({})).await, 500, "InternalServerError");
    app.server.execute("ALTER TABLE unavailable RENAME TO failed_attempts").await.unwrap();
    says(
        scene.create_session(CREATE, "alice.test", json!({})).await,
        401,
        "sent to a…@example.com",
    );
    let mailed = scene.mail.one(app).await.code().to_lowercase();
    says(
        scene.create_session(CREATE, "alice.test", json!({"authFactorToken": mailed})).await,
        200,
        "accessJwt",
    );

    let shown = app
        .browser("/account", alice)
        .await
        .send("/atproto", "/atproto/code", &[])
        .await
        .is(200)
        .text();
    let code = regex_lite::Regex::new("[A-Z]{5}-[A-Z]{5}")
        .unwrap()
        .find(&shown)
        .unwrap()
        .as_str()
        .to_owned();
    let browser = app.visitor("/account");
    let leaving = browser.set_out("alice.test").await.is(200);
    let story = json!({"url": leaving.header("refresh").trim_start_matches("0; url="), "password": PASSWORD, "code": code});
    let callback = run(node("consent.mjs"), &story.to_string()).await.succeeds();
    browser.come_back(&query_of(callback.trim())).await.is(303);
    assert!(browser.is_signed_in());
}
