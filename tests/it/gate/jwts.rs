//! Sessions' JWTs, their refresh tokens and their keys.

use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use crate::support::gate::*;
use crate::support::*;

const READ: &str = "GET /records";

async fn refresh(app: &TestApp, issued: &Answer) -> Answer {
    app.anonymous()
        .post("/v1/auth/refresh", json!({"refresh_token": issued.at("/refresh_token")}))
        .await
}

/// As another service would, with nothing but the published keys.
async fn is_published(app: &TestApp, jwt: &Caller) -> bool {
    let keys: jsonwebtoken::jwk::JwkSet =
        serde_json::from_value(app.anonymous().get("/.well-known/jwks.json").await.json()).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[format!("http://localhost:{}", app.site.public.port())]);
    keys.find(part_of(jwt.secret(), 0)["kid"].as_str().unwrap()).is_some_and(|key| {
        jsonwebtoken::decode::<Value>(
            jwt.secret(),
            &DecodingKey::from_jwk(key).unwrap(),
            &validation,
        )
        .is_ok()
    })
}

#[tokio::test]
async fn it_says_who_and_what_for_a_day_as_a_bearer_or_a_cookie() {
    let (app, pds) = TestApp::with_atproto(&[("CONFIG", &GateFile::example("").1)]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    app.assign(&alice, &["corpus_manager"]).await.is(200);
    let ((jwt, issued), origin) =
        (alice.session_jwt().await, format!("http://localhost:{}", app.site.public.port()));
    let expected = json!({
        "sub": alice.did, "handle": "alice.test", "username": "alice-test", "scope": "read:records write:corpus",
        "purser_kind": "session",
        "iss": origin, "aud": origin, "auth_time": app.now(), "iat": app.now(), "exp": app.now() + 86400,
    });
    assert_eq!(with(part_of(jwt.secret(), 1), json!({"sid": null, "jti": null})), expected);
    assert!(is_published(&app, &jwt).await);
    let (cookie, attributes) = issued.header("set-cookie").split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly"));
    assert_eq!(
        app.anonymous()
            .check("POST /corpora/1")
            .header("cookie", cookie)
            .await
            .is(200)
            .header("x-auth-did"),
        alice.did
    );
    app.anonymous().post("/v1/auth/logout", json!({})).header("cookie", cookie).await.is(415);

    // A guarded service sees it, so it opens nothing of Purser's own.
    jwt.get("/v1/account").await.is(200);
    for path in ["/v1/incidents", "/v1/account/tokens", "/v2/", "/admin/api/accounts"] {
        jwt.get(path).await.is(401);
    }
    jwt.post("/v1/auth/jwt", json!({})).await.is(401);
    app.site.bearer(&issued.at("/refresh_token")).check(READ).await.is(401);
    app.site.login("admin").await.post("/v1/auth/jwt", json!({})).await.is(403);

    let narrow = alice.post("/v1/auth/jwt", json!({"scope": "read:records"})).await.is(201);
    app.site
        .bearer(&refresh(&app, &narrow).await.at("/token"))
        .check("POST /corpora/1")
        .await
        .is(403);
    alice.post("/v1/auth/jwt", json!({"scope": "atproto"})).await.fails(400, "invalid_scope");
    app.assign(&alice, &[]).await.is(200);
    jwt.check("POST /corpora/1").await.is(403);
    app.wait(DAY - SECOND).await;
    app.run_jobs().await;
    jwt.check(READ).await.is(200);
    app.wait(SECOND).await;
    jwt.check(READ).await.is(401);
    let asked = pds.count("/");
    assert_eq!(refresh(&app, &issued).await.is(200).at("/scope"), "read:records");
    assert_eq!(pds.count("/"), asked);
}

#[tokio::test]
async fn reusing_a_refresh_token_ends_its_family_and_no_other() {
    let app = GateFile::example("").app().await;
    let bob = app.user("bob").await;
    let ((first_jwt, first), (other_jwt, other)) =
        (bob.session_jwt().await, bob.session_jwt().await);
    let second = refresh(&app, &first).await.is(200);
    let third = refresh(&app, &second).await.is(200);
    let newest = app.site.bearer(&third.at("/token"));
    newest.check(READ).await.is(200);
    refresh(&app, &first).await.fails(401, "invalid_token").saying("used before");
    refresh(&app, &third).await.is(401);
    for ended in [first_jwt, newest] {
        ended.check(READ).await.is(401);
    }
    other_jwt.check(READ).await.is(200);
    assert_eq!(app.audit("action=session.revoke").await[0]["reason"], "refresh_token_reused");

    let racers = futures_util::future::join_all((0..4).map(|_| refresh(&app, &other))).await;
    assert_eq!(racers.iter().filter(|it| it.status == 200).count(), 1);
    let (_, last) = bob.session_jwt().await;
    app.wait(30 * DAY).await;
    refresh(&app, &last).await.is(401);
}

#[tokio::test]
async fn a_refresh_is_no_new_proof() {
    let app = GateFile::example("").app().await;
    let (proved_at, (_, issued)) = (app.now(), app.user("bob").await.session_jwt().await);
    app.wait(HOUR).await;
    let claims = part_of(&refresh(&app, &issued).await.is(200).at("/token"), 1);
    assert_eq!((&claims["auth_time"], &claims["iat"]), (&json!(proved_at), &json!(app.now())));
}

#[tokio::test]
async fn signing_out_also_ends_the_cookie_that_an_earlier_session_got() {
    let app = GateFile::example("").app().await;
    let (earlier, _) = app.user("bob").await.session_jwt().await;
    let (browser, cookie) =
        (app.site.login("bob").await, format!("purser_jwt={}", earlier.secret()));
    earlier.check(READ).await.is(200);
    browser.post("/v1/auth/logout", json!({})).header("cookie", &cookie).await.is(200);
    earlier.check(READ).await.is(401);
}

#[tokio::test]
async fn whatever_signs_someone_out_ends_their_jwts() {
    let app = GateFile::example("").app().await;
    let path = format!("/admin/api/accounts/{}", app.user("bob").await.id);
    for way in ["session", "jwt", "password", "admin", "disabled"] {
        let bob = app.site.login("bob").await;
        let (jwt, issued) = bob.session_jwt().await;
        jwt.check(READ).await.is(200);
        let ending = match way {
            "session" => bob.post("/v1/auth/logout", json!({})),
            "jwt" => jwt.post("/v1/auth/logout", json!({})),
            "password" => bob.post(
                "/v1/account/password",
                json!({"current_password": PASSWORD, "new_password": PASSWORD}),
            ),
            "admin" => app.admin.post(&format!("{path}/sessions/revoke"), json!({})),
            _ => app.admin.patch(&path, json!({"account_state": "disabled"})),
        };
        ending.await.is(200);
        assert_eq!(
            (jwt.check(READ).await.status, refresh(&app, &issued).await.status),
            (401, 401),
            "{way}"
        );
    }
}

#[tokio::test]
async fn a_rotated_key_lasts_as_long_as_its_jwts_unless_it_is_revoked() {
    let file = GateFile::example("");
    let app = file.app().await;
    let bob = app.user("bob").await;
    let (old, issued) = bob.session_jwt().await;
    app.admin.post("/admin/api/jwt-key/rotate", json!({})).await.is(200);
    let (new, _) = bob.session_jwt().await;
    assert_ne!(part_of(old.secret(), 0)["kid"], part_of(new.secret(), 0)["kid"]);
    for jwt in [&old, &new] {
        assert!(is_published(&app, jwt).await && jwt.check(READ).await.status == 200);
    }
    app.home.purser("jwt rotate --revoke").await.succeeds();
    app.wait(SECOND).await;
    for jwt in [&old, &new] {
        assert!(!is_published(&app, jwt).await && jwt.check(READ).await.status == 401);
    }
    app.site.bearer(&refresh(&app, &issued).await.at("/token")).check(READ).await.is(200);

    for (days, keys) in [(91, 3), (1, 2)] {
        app.wait(days * DAY).await;
        app.run_jobs().await;
        assert_eq!(
            app.anonymous().get("/.well-known/jwks.json").await.each("keys", "kid").len(),
            keys
        );
    }
}

#[tokio::test]
async fn with_a_secret_it_is_hs256_and_still_ends_with_its_session() {
    // The same secret as a trusted issuer's, which must not keep a revoked token alive.
    let app =
        TestApp::with(&[("CONFIG", &GateFile::example("").1), ("JWT_SECRET", SHARED_SECRET)]).await;
    let bob = app.user("bob").await;
    let (jwt, _) = bob.session_jwt().await;
    let (header, claims) = (part_of(jwt.secret(), 0), part_of(jwt.secret(), 1));
    let signed = |claims| app.site.bearer(&hs256(SHARED_SECRET.as_bytes(), header.clone(), claims));
    assert_eq!(header["alg"], "HS256");
    signed(&claims).check(READ).await.is(200);
    let as_admin = with(claims.clone(), json!({"sub": app.admin.id}));
    signed(&as_admin).check(READ).await.is(401);
    assert_eq!(app.anonymous().get("/.well-known/jwks.json").await.each("keys", "kid").len(), 1);
    bob.post("/v1/auth/logout", json!({})).await.is(200);
    jwt.check(READ).await.is(401);
}

#[tokio::test]
async fn a_browser_is_let_into_hosts_that_share_the_cookie_and_no_others() {
    let file = GateFile::example("");
    let settings = [
        ("CONFIG", &*file.1),
        ("BASE_URL", "https://id.example.com"),
        ("GATE__COOKIE_DOMAIN", "example.com"),
    ];
    let app = TestApp::with(&settings).await;
    let browser = app.browser("/account", &app.user("bob").await).await;
    let entered =
        browser.send("/enter?to=https://app.example.com/a?b=1&c=2", "/enter", &[]).await.is(200);
    assert_eq!(entered.header("refresh"), "0; url=https://app.example.com/a?b=1&c=2");
    let (cookie, attributes) = entered.header("set-cookie").split_once(';').unwrap();
    assert!(
        cookie.starts_with("__Secure-purser_jwt=") && attributes.contains("Domain=example.com")
    );
    app.anonymous().check(READ).header("cookie", cookie).await.is(200);
    for to in [
        "https://badexample.com",
        "https://app.example.com@evil.test",
        "http://app.example.com",
        "javascript:alert(1)",
    ] {
        browser.open(&format!("/enter?to={to}")).await.is(403);
    }
    browser.send("/security", "/sign-out", &[]).await.is(303);
    app.anonymous().check(READ).header("cookie", cookie).await.is(401);
}

#[tokio::test]
async fn a_jwt_in_the_form_that_format_9_issued_works_until_its_session_ends() {
    let secret = "a secret that is long enough to sign JWTs with";
    let app = TestApp::with(&[("JWT_SECRET", secret)]).await;
    let (jwt, _) = app.user("alice").await.session_jwt().await;
    let resigned = |changes: Value| {
        let claims = with(part_of(jwt.secret(), 1), changes);
        app.site.bearer(&hs256(secret.as_bytes(), json!({"typ": "JWT", "alg": "HS256"}), &claims))
    };
    let unmarked = resigned(json!({"purser_kind": null}));
    unmarked.get("/v1/account").await.is(200);
    resigned(json!({"purser_kind": "id_token"})).get("/v1/account").await.is(401);
    jwt.post("/v1/auth/logout", json!({})).await.is(200);
    unmarked.get("/v1/account").await.is(401);
}
