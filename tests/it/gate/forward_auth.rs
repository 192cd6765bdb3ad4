//! Forward authentication: its credentials, its rules and its answers.

use crate::support::gate::*;
use crate::support::*;

const ALICE: &str = "did:web:alice.test";
const ROUTES: &str = r#"
[[gate.routes]]
path = "/xrpc/com.atproto.admin.*"
require = { any = [
  { did_equals = "did:web:alice.test" },
  { all = [{ handle_ends_with = ".mod.test" }, { scope_equals = "account:email" }] },
] }
[[gate.routes]]
path = "/xrpc/*"
require = { any = ["crew", { scope_equals = "repo:*" }] }
[[gate.routes]]
path = "/open"
require = "anyone"
[[gate.routes]]
path = "/members/*"
require = "signed_in"
"#;
const MODERATE: &str = "POST /xrpc/com.atproto.admin.ban";
const MEMBERS: &str = "GET /members/list";

async fn with_atproto() -> (TestApp, MockPds) {
    TestApp::with_atproto(&[("CONFIG", &GateFile::of(ROUTES).1)]).await
}

fn identity(answer: Answer) -> [String; 3] {
    let answer = answer.is(200);
    ["did", "handle", "user"].map(|name| answer.header(&format!("x-auth-{name}")).to_owned())
}

#[tokio::test]
async fn the_four_errors_have_their_status_and_body() {
    let (app, pds) = with_atproto().await;
    let (moderator, unreachable) =
        (pds.add("Mia.mod.test".to_lowercase().as_str()), pds.add("max.mod.test"));
    assert_eq!(
        identity(app.guest(&moderator, "atproto account:email").check(MODERATE).await),
        [&moderator, "mia.mod.test", ""]
    );
    pds.state().down = Some("/");
    for (caller, status, error) in [
        (app.anonymous(), 401, "AuthRequired"),
        (app.site.bearer("not.a.token"), 401, "InvalidToken"),
        (app.site.basic("alice", "secret"), 401, "InvalidToken"),
        (app.guest(&moderator, "atproto"), 403, "AccessDenied"),
        (app.guest(&unreachable, "account:email"), 500, "ResolutionError"),
    ] {
        let answer = caller.check(MODERATE).await.fails(status, error);
        assert_eq!(answer.json(), json!({"error": error, "message": answer.at("/message")}));
        assert!(!answer.headers.contains_key("x-auth-did"));
    }
    app.guest(ALICE, "")
        .check("GET /unlisted")
        .await
        .fails(403, "AccessDenied")
        .saying("no_gate_route");
    app.guest(ALICE, "")
        .get("/v1/gate/check")
        .await
        .fails(403, "AccessDenied")
        .saying("X-Forwarded-Uri");
    app.guest(ALICE, "").check(MODERATE).header("x-forwarded-uri", "/open").await.is(403);
}

#[tokio::test]
async fn a_handle_is_resolved_only_when_it_decides_and_must_point_back() {
    let (app, pds) = with_atproto().await;
    let (near_miss, pretender) = (pds.add("badmod.test"), did_of("pretender"));
    pds.claim(&pretender, "boss.mod.test");
    assert_eq!(identity(app.guest(ALICE, "account:email").check(MODERATE).await), [ALICE, "", ""]);
    app.guest(&near_miss, "").check(MODERATE).await.is(403);
    assert_eq!(pds.count("/"), 0);
    for did in [near_miss, pretender] {
        app.guest(&did, "account:email").check(MODERATE).await.is(403);
    }
    app.guest(ALICE, "repo:*").check("GET /xrpc/a.b.c").await.is(200);
    app.guest(ALICE, "repo:a.b.c").check("GET /xrpc/a.b.c").await.is(403);
}

#[tokio::test]
async fn a_token_with_any_one_thing_wrong_is_refused() {
    let (issuer, key, other) = (Issuer::start().await, SigningKey::rsa(), SigningKey::rsa());
    issuer.publish(&[&key]);
    let url = &issuer.url;
    let app = GateFile::of(&format!(
        "{ROUTES}[[gate.issuers]]\njwks_url = '{url}/keys'\nissuer = '{url}'\naudience = 'app'"
    ))
    .app()
    .await;
    let good = with(app.claims(ALICE, ""), json!({"iss": url, "aud": ["other", "app"]}));
    let (changed, shared) =
        (|changes| key.sign(&with(good.clone(), changes)), SHARED_SECRET.as_bytes());
    app.site.bearer(&key.sign(&good)).check(MEMBERS).await.is(200);
    for (what, token) in [
        ("unsigned", jws(json!({"alg": "none"}), &good, |_| Vec::new())),
        (
            "the public key as a secret",
            hs256(
                key.jwk().to_string().as_bytes(),
                json!({"alg": "HS256", "kid": key.id()}),
                &good,
            ),
        ),
        (
            "another algorithm's name",
            key.sign_with(json!({"alg": "PS256", "kid": key.id()}), &good),
        ),
        ("a secret under another name", hs256(shared, json!({"alg": "RS256"}), &good)),
        ("an unknown key", other.sign(&good)),
        (
            "its own key",
            other.sign_with(json!({"alg": "RS256", "kid": key.id(), "jwk": other.jwk()}), &good),
        ),
        ("another secret", hs256(b"another", json!({"alg": "HS256"}), &good)),
        ("a refresh token", hs256(shared, json!({"alg": "HS256", "typ": "refresh+jwt"}), &good)),
        ("an extension", hs256(shared, json!({"alg": "HS256", "crit": ["x"]}), &good)),
        ("another audience", changed(json!({"aud": "other"}))),
        ("no audience", changed(json!({"aud": null}))),
        ("another issuer", changed(json!({"iss": "https://other.test"}))),
        ("expired", changed(json!({"exp": app.now()}))),
        ("no expiry", changed(json!({"exp": null}))),
        ("early", changed(json!({"nbf": app.now() + 300}))),
        ("an account's ID", changed(json!({"sub": app.admin.id, "username": "admin"}))),
        ("bound to a certificate", changed(json!({"cnf": {"x5t#S256": "x"}}))),
    ] {
        let answer = app.site.bearer(&token).check(MEMBERS).await;
        assert_eq!((answer.status, answer.at("/error")), (401, "InvalidToken".into()), "{what}");
        assert_eq!(identity(app.site.bearer(&token).check("GET /open").await), ["", "", ""]);
    }
    let short = app.site.bearer(&changed(json!({"exp": app.now() + 5})));
    short.check(MEMBERS).await.is(200);
    app.wait(5 * SECOND).await;
    short.check(MEMBERS).await.is(401).saying("expired");
}

#[tokio::test]
async fn a_bound_token_needs_its_proof() {
    let (app, key) = (GateFile::of(ROUTES).app().await, SigningKey::p256());
    let claims = with(app.claims(ALICE, ""), json!({"cnf": {"jkt": key.id()}}));
    let token = hs256(SHARED_SECRET.as_bytes(), json!({"alg": "HS256", "typ": "at+jwt"}), &claims);
    let good = json!({"htm": "GET", "htu": "https://app.test/members/list", "ath": hashed(&token), "iat": app.now(), "jti": "1"});
    let present = |key: &SigningKey, changes| {
        let proof = key.sign_with(
            json!({"alg": "ES256", "typ": "dpop+jwt", "jwk": key.jwk()}),
            &with(good.clone(), changes),
        );
        app.anonymous()
            .check("GET /members/list?page=2")
            .header("authorization", &format!("DPoP {token}"))
            .header("dpop", &proof)
    };
    app.site.bearer(&token).check(MEMBERS).await.is(401).saying("with a proof");
    present(&SigningKey::p256(), json!({})).await.is(401);
    for changes in [
        json!({"htm": "POST"}),
        json!({"htu": "https://app.test/members/other"}),
        json!({"htu": "https://other.test/members/list"}),
        json!({"ath": hashed("another")}),
        json!({"iat": app.now() - 200}),
        json!({"jti": null}),
    ] {
        present(&key, changes).await.fails(401, "InvalidToken");
    }
    present(&key, json!({})).header("x-forwarded-proto", "http").await.is(401);
    present(&key, json!({})).await.is(200);
    present(&key, json!({})).await.is(401).saying("used before");
}

#[tokio::test]
async fn pursers_own_credentials_pass_as_far_as_they_are_proved_and_scoped() {
    let (app, pds) = with_atproto().await;
    let (bob, alice) = (app.user("bob").await, app.sailor(&pds, "alice.test").await);
    assert_eq!(identity(bob.check(MEMBERS).await), ["", "", "bob"]);
    assert_eq!(identity(alice.check(MEMBERS).await), [&alice.did, "alice.test", "alice-test"]);
    bob.token(&["gate:access"]).await.1.check(MEMBERS).await.is(200);
    bob.token(&["repository:*:*"]).await.1.check(MEMBERS).await.is(403).saying("outside_scope");
    bob.docker().await.on("app").await.check(MEMBERS).await.is(401);
    let in_browser =
        alice.browser.call("GET", "/v1/gate/check").header("x-forwarded-uri", "/members/list");
    in_browser.await.is(200);

    let unproved = app.site.login("admin").await;
    unproved.check(MEMBERS).await.fails(403, "AccessDenied").saying("second factor");
    assert_eq!(identity(unproved.check("GET /open").await), ["", "", ""]);

    let (by_issuer, method) = (app.guest(&alice.did, ""), "GET /xrpc/a.b.c");
    assert_eq!(identity(by_issuer.check(method).await)[2], "alice-test");
    bob.check(method).await.is(403);
    app.bar(json!({"did": alice.did})).await;
    by_issuer.check(method).await.is(403);
    app.admin
        .patch(&format!("/admin/api/accounts/{}", alice.id), json!({"account_state": "disabled"}))
        .await
        .is(200);
    by_issuer.check(MEMBERS).await.is(401);
    by_issuer.get("/v1/account").await.is(401);
}

#[tokio::test]
async fn a_service_signs_for_itself_and_for_a_prefix_of_methods() {
    let (app, pds) = with_atproto().await;
    let (indexer, stranger) = (pds.add("indexer.test"), pds.add("stranger.test"));
    app.add_crew(json!({"did": indexer})).await;
    let signed = async |did: &str, lxm, changes| {
        app.site.bearer(&pds.sign(
            did,
            &json!({"alg": "ES256K"}),
            &with(pds.claims(&app, did, lxm).await, changes),
        ))
    };
    let broad = signed(&indexer, "pub.example.record.*", json!({"jti": null})).await;
    for method in ["pub.example.record.get", "pub.example.record.list"] {
        assert_eq!(identity(broad.check(&format!("GET /xrpc/{method}")).await)[0], indexer);
    }
    for path in
        ["/xrpc/pub.example.records.get", "/xrpc/pub.example.record.get/../a.b.c", "/members/list"]
    {
        broad.check(&format!("GET {path}")).await.fails(401, "InvalidToken");
    }
    let get = "GET /xrpc/pub.example.record.get";
    for lxm in ["*", "pub.*", "pub.example.rec*"] {
        signed(&indexer, lxm, json!({})).await.check(get).await.is(401);
    }
    signed(&indexer, "pub.example.*", json!({"aud": "did:web:other.test"}))
        .await
        .check(get)
        .await
        .is(401);
    let once = signed(&indexer, "pub.example.record.get", json!({})).await;
    once.check(get).await.is(200);
    once.check(get).await.is(401).saying("used before");
    signed(&stranger, "pub.example.*", json!({"scope": "repo:*"})).await.check(get).await.is(403);
    let at_the_hold = signed(&indexer, "com.atproto.*", json!({})).await;
    at_the_hold
        .post("/xrpc/com.atproto.repo.putRecord", json!({}))
        .await
        .is(401)
        .saying("one method");
}

#[tokio::test]
async fn whoever_signs_for_themselves_is_limited_by_address_and_audited_as_anyone() {
    let file = GateFile::of("[[gate.routes]]\npath = '/xrpc/*'\nrequire = 'anyone'");
    let (app, pds) =
        TestApp::with_atproto(&[("CONFIG", &file.1), ("RATE_LIMIT__ENABLED", "true")]).await;
    let did = pds.add("stranger.test");
    let claims = pds.claims(&app, &did, "pub.example.*").await;
    let stranger = app.site.bearer(&pds.sign(&did, &json!({"alg": "ES256K"}), &claims));
    assert_eq!(identity(stranger.check("GET /xrpc/pub.example.get").await)[0], did);
    assert_eq!(app.audit("action=gate.check").await[0]["actor_id"], "anonymous");
    for _ in 0..20_000 {
        match stranger.post("/v1/gate/enforce", json!({})).await.status {
            429 => return,
            status => assert_eq!(status, 401),
        }
    }
    panic!("it was never limited");
}

#[tokio::test]
async fn decisions_are_explained_and_audited_by_their_route() {
    let app = GateFile::example("").app().await;
    let bob = app.user("bob").await;
    bob.check("GET /records/secret-name").await.is(200);
    bob.check("GET /admin/secret-name").await.is(403);
    let entries = app.audit("action=gate.check").await;
    let mut summary: Vec<_> = entries
        .iter()
        .map(|it| format!("{} {} {}", it["resource_id"], it["reason"], it["trust_score"]))
        .collect();
    summary.sort();
    assert_eq!(
        summary,
        [r#""gate:/*" "gate_rules_met" 80"#, r#""gate:/admin/*" "gate_rules_unmet" 80"#]
    );
    assert!(!json!(entries).to_string().contains("secret-name"));

    let explain = async |action, resource| {
        app.admin
            .post(
                "/admin/api/policy/explain",
                json!({"account": "bob", "action": action, "resource": resource}),
            )
            .await
            .is(200)
            .json()
    };
    let why = explain("GET", "gate:https://app.test/admin/users").await;
    assert_eq!((&why["allowed"], &why["unmet"]), (&json!(false), &json!(["role administrator"])));
    assert_eq!(
        why["trust"],
        json!({"score": 80, "way": "password", "parts": {"proof": 30, "age": 40, "did": 10, "network": 0}})
    );
    assert_eq!(explain("GET", "gate:/records").await["allowed"], true);
    assert_eq!(explain("read", "object:records").await["allowed"], true);
    assert_eq!(explain("create", "object:corpus").await["allowed"], false);
}

#[tokio::test]
async fn a_mistake_stops_start_up_and_names_its_line() {
    let file = GateFile::example("").add_roles("p, reader, records\n");
    let home = Home::new(&[("CONFIG", &file.1)]).await;
    home.purser("serve --init").await.fails_saying("roles.csv, line 30: it needs 3 values");
    assert!(!home.data().exists());
}
