//! Signing in with a handle, linking one, and all that can go wrong on the way.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const FIXED: (&str, &str) = ("BASE_URL", "https://hold.example.com");

async fn with_alice_as_crew() -> (TestApp, MockPds) {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.add_crew(json!({"did": pds.add("alice.test")})).await;
    (app, pds)
}

async fn left_nothing(app: &TestApp, browser: &Browser) {
    assert!(!browser.is_signed_in());
    assert_eq!((app.count("accounts").await, app.count("oauth_sessions").await), (1, 0));
}

#[tokio::test]
async fn when_it_is_off_there_are_no_routes_no_keys_and_no_requests() {
    let (app, pds) = TestApp::with_atproto(&[("ATPROTO__ENABLED", "false")]).await;
    for route in purser::testing::routes().into_iter().filter(|route| route.needs_atproto) {
        app.admin.call(&route.method, &route.path.replace(['{', '}'], "")).await.is(404);
    }
    app.admin
        .post("/v1/hold/crew", json!({"handle": "alice.test"}))
        .await
        .is(400)
        .saying("atproto.enabled");
    app.add_crew(json!({"pattern": "*.test"})).await;
    app.repository("admin/app", "public").await;
    app.run_jobs().await;
    assert!(!app.visitor("/account").open("/sign-in").await.text().contains("handle"));
    assert!(!app.anonymous().get("/v1/openapi.json").await.text().contains("/xrpc"));
    assert_eq!(
        (pds.count("/"), app.home.files("oauth").len(), app.home.files("keys/hold.key").len()),
        (0, 0, 0)
    );
}

#[tokio::test]
async fn crew_gets_an_account_and_an_ordinary_session() {
    let (app, pds) = with_alice_as_crew().await;
    let browser = app.visitor("/account");
    let leaving = browser
        .send("/sign-in?next=/account/tokens", "/sign-in/atproto", &[("handle", " @Alice.Test ")])
        .await;
    assert_eq!(
        browser.come_back(&pds.consent(leaving)).await.is(303).header("location"),
        "/account/tokens"
    );
    browser.open("").await.is(200).saying("/alice.test/app");

    let alice = app.with_terminal(browser).await;
    let account = &alice.get("/v1/account").await.json()["account"];
    assert_eq!(
        (&account["username"], &account["handle"]),
        (&json!("alice-test"), &json!("alice.test"))
    );
    assert_eq!(account["second_factor_setup_state"], "not_required");
    assert_eq!(app.audit("action=account.create").await[0]["reason"], "crew");

    let (_, token) = alice.token(&["repository:*:*"]).await;
    for name in ["alice-test", "alice.test"] {
        Docker(app.site.basic(name, token.secret())).push("alice.test/app").await.is(201);
    }
    app.site.basic("admin", token.secret()).get("/auth/token").await.is(401);

    assert_eq!(app.arrives(&pds, &alice.did).await.id, alice.id);
    assert_eq!(pds.state().grants.len(), 1, "the session of before is given up");
    app.admin
        .patch(&format!("/admin/api/accounts/{}", alice.id), json!({"account_state": "disabled"}))
        .await
        .is(200);
    alice.get("/v1/account").await.is(401);
    app.visitor("/account").sign_in_as(&pds, "alice.test").await.is(403).saying("not active");
}

#[tokio::test]
async fn a_stranger_gets_an_account_only_where_registration_is_open() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let (did, browser) = (pds.add("bob.test"), app.visitor("/account"));
    browser
        .sign_in_as(&pds, "bob.test")
        .await
        .is(403)
        .saying(&format!("ask the captain to add {did}"));
    left_nothing(&app, &browser).await;
    assert!(pds.state().grants.is_empty());
    assert_eq!(app.audit("action=session.sign_in&outcome=denied").await[0]["detail"], did);

    let (app, _mail) =
        TestApp::with_mail(&[pds.settings(), vec![("REGISTRATION__MODE", "open")]].concat()).await;
    app.arrives(&pds, "bob.test")
        .await
        .docker()
        .await
        .push("bob.test/app")
        .await
        .is(403)
        .saying("not_crew");
    app.bar(json!({"did": pds.add("eve.test")})).await;
    app.visitor("/account").sign_in_as(&pds, "eve.test").await.is(403).saying("barred");
}

#[tokio::test]
async fn a_new_account_takes_no_name_that_is_in_use() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.user("alice-test").await;
    app.repository("bob-test/app", "private").await;
    for name in ["alice", "bob"] {
        let sailor = app.sailor(&pds, &format!("{name}.test")).await;
        assert!(sailor.name.starts_with(&format!("{name}-test-")), "{}", sailor.name);
        sailor.docker().await.push(&format!("{name}-test/app")).await.is(403);
    }
}

#[tokio::test]
async fn a_second_factor_is_still_asked_for() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    let csrf = alice.browser.csrf_token().await;
    let step = |name: &str| {
        alice
            .browser
            .call("POST", &format!("/v1/account/second-factor/totp/{name}"))
            .header("x-csrf-token", &csrf)
    };
    let code = json!({"code": totp(&step("enroll").await.is(201).at("/secret"), app.now())});
    step("confirm").header("content-type", "application/json").body(code.to_string()).await.is(200);

    let browser = app.visitor("/account");
    browser.sign_in_as(&pds, "alice.test").await.is(303);
    browser.call("GET", "/v1/repositories").await.fails(403, "second_factor_verification_required");
}

#[tokio::test]
async fn a_wrong_answer_gives_a_clear_page_and_no_session() {
    let (app, pds) = with_alice_as_crew().await;
    for (field, value, status, words) in [
        ("error", Some("access_denied"), 403, "turned down at your server"),
        ("error", Some("<b>call 555</b>"), 400, "no code"),
        ("state", Some("guessed"), 400, "not begun in this browser"),
        ("state", None, 400, "not begun in this browser"),
        ("iss", Some("http://127.0.0.1:1"), 400, "came from another server"),
        ("iss", None, 400, "came from another server"),
        ("code", Some("guessed"), 502, "invalid_grant"),
        ("code", None, 400, "no code"),
    ] {
        let browser = app.visitor("/account");
        let mut query = pds.consent(browser.set_out("alice.test").await);
        query.remove(field);
        query.extend(value.map(|value| (field.to_owned(), value.to_owned())));
        let page = browser
            .come_back(&query)
            .await
            .is(status)
            .saying("<h1>You are not signed in")
            .saying(words);
        assert!(!page.text().contains("oauth-secret") && !page.text().contains("call 555"));
        left_nothing(&app, &browser).await;
    }
    let reasons: Vec<_> =
        app.audit("outcome=denied").await.iter().map(|it| it["reason"].clone()).collect();
    for reason in ["consent_refused", "oauth_state_invalid", "oauth_invalid"] {
        assert!(reasons.contains(&json!(reason)), "{reason}");
    }
}

#[tokio::test]
async fn a_state_works_once_in_its_own_browser_and_not_for_long() {
    let (app, pds) = with_alice_as_crew().await;
    let (own, victim) = (app.visitor("/account"), app.visitor("/account"));
    let query = pds.consent(own.set_out("alice.test").await);
    victim.open("/sign-in").await;
    victim.come_back(&query).await.is(400);
    left_nothing(&app, &victim).await;

    // The redirect names 127.0.0.1, where a browser has none of the cookies of `localhost`.
    let bounced = victim.callback(&query).await.is(303);
    assert!(bounced.header("location").starts_with("http://localhost:"));
    assert_eq!(query_of(bounced.header("location")), query);

    own.come_back(&query).await.is(303);
    own.come_back(&query).await.is(400);
    let late = pds.consent(victim.set_out("alice.test").await);
    app.wait(10 * MINUTE).await;
    victim.come_back(&late).await.is(400);
}

#[tokio::test]
async fn a_server_cannot_vouch_for_another_servers_account_or_grant_less() {
    let (app, pds) = with_alice_as_crew().await;
    let evil = MockPds::start().await;
    let mallory = pds.add("mallory.test");
    let elsewhere = json!([{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": evil.url}]);
    pds.state().lies.insert(format!("/{mallory}").leak(), json!({"service": elsewhere}));
    evil.state().lies.insert("/token", json!({"sub": did_of("alice.test")}));
    let browser = app.visitor("/account");
    browser.sign_in_as(&evil, "mallory.test").await.is(400).saying("vouched for another account");

    for (lie, words) in [
        (
            json!({"scope": "atproto repo:io.atcr.manifest"}),
            "did not grant the permission repo:io.atcr.tag",
        ),
        (json!({"token_type": "Bearer"}), "not bound to a key"),
    ] {
        pds.state().lies.insert("/token", lie);
        browser.sign_in_as(&pds, "alice.test").await.is(400).saying(words);
    }
    left_nothing(&app, &browser).await;
    assert!(pds.state().grants.is_empty() && evil.state().grants.is_empty());
}

#[tokio::test]
async fn a_server_that_is_down_or_poses_as_another_is_named() {
    let (app, pds) = with_alice_as_crew().await;
    let browser = app.visitor("/account");
    for path in ["/xrpc", "/did:plc", "/.well-known", "/par"] {
        pds.state().down = Some(path);
        browser
            .set_out("alice.test")
            .await
            .is(502)
            .saying("<h1>Sign in")
            .saying("127.0.0.1 answered 503");
    }
    pds.state().down = Some("/token");
    browser.sign_in_as(&pds, "alice.test").await.is(502).saying("127.0.0.1 answered 503");
    pds.state().down = None;

    const SERVER: &str = "/.well-known/oauth-authorization-server";
    for (path, lie, words) in [
        (SERVER, json!({"issuer": "https://bsky.example"}), "claims to be another"),
        (SERVER, json!({"authorization_endpoint": "javascript:alert(1)"}), "not contacted"),
        (
            "/.well-known/oauth-protected-resource",
            json!({"resource": "https://bsky.example"}),
            "for itself",
        ),
    ] {
        pds.state().lies = [(path, lie)].into();
        browser.set_out("alice.test").await.is(502).saying(words);
    }
    browser.set_out("nobody.test").await.is(400).saying("nobody has the handle nobody.test");
    browser.set_out("alice").await.is(400).saying("must be a handle");
    pds.state().handles.insert("thief.test".into(), did_of("alice.test"));
    browser.set_out("thief.test").await.is(400).saying("does not go by that handle");
    left_nothing(&app, &browser).await;
}

#[tokio::test]
async fn a_refusal_says_when_the_clocks_differ() {
    let (app, pds) = with_alice_as_crew().await;
    pds.state().refusals.insert("/par", (400, "invalid_dpop_proof"));
    app.wait(HOUR).await;
    app.visitor("/account")
        .set_out("alice.test")
        .await
        .is(502)
        .saying("invalid_dpop_proof")
        .saying("seconds apart");
}

#[tokio::test]
async fn an_account_links_one_identity_and_can_unlink_it() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let (carol, did) = (app.crew("carol", "member").await, pds.add("carol.test"));
    let (browser, other) =
        (app.browser("/account", &carol).await, app.browser("/account", &carol).await);
    let query = pds.consent(browser.set_out_to_link("carol.test").await);
    other.come_back(&query).await.is(400).saying("Nothing was linked");
    browser.come_back(&query).await.is(303);
    let by_handle = app.arrives(&pds, "carol.test").await;
    assert_eq!((&by_handle.id, &by_handle.did), (&carol.id, &did));

    pds.add("second.test");
    browser.link(&pds, "second.test").await.is(409).saying("unlink that first");
    app.browser("/account", &app.user("dave").await)
        .await
        .link(&pds, "carol.test")
        .await
        .is(409)
        .saying("another account");

    browser.submit("/atproto", "/atproto/unlink", &[]).await.is(200).saying("Link a handle");
    by_handle.get("/v1/account").await.is(401);
    app.visitor("/account").sign_in_as(&pds, "carol.test").await.is(403);

    let alice = app.sailor(&pds, "alice.test").await;
    alice.browser.send("/atproto", "/atproto/unlink", &[]).await.is(409).saying("no password");
}

#[tokio::test]
async fn linking_takes_a_fresh_proof() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    pds.add("admin.test");
    let browser = app.browser("/account", &app.admin).await;
    app.wait(10 * MINUTE).await;
    assert!(
        browser
            .set_out_to_link("admin.test")
            .await
            .is(303)
            .header("location")
            .contains("/second-factor")
    );
    assert_eq!(pds.count("/"), 0);
}

#[tokio::test]
async fn a_bar_cannot_be_shed_by_linking_or_unlinking() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let (carol, did) = (app.crew("carol", "member").await, pds.add("carol.test"));
    let browser = app.browser("/account", &carol).await;
    for subject in [json!({"account": "carol"}), json!({"did": did})] {
        let bar = app.bar(subject).await;
        browser.link(&pds, "carol.test").await.is(403).saying("barred");
        app.admin.delete(&bar).await.is(204);
    }
    browser.link(&pds, "carol.test").await.is(303);
    for subject in [json!({"account": "carol"}), json!({"did": did}), json!({"pattern": "*.test"})]
    {
        let bar = app.bar(subject).await;
        carol.docker().await.push("carol/app").await.is(403).saying("barred");
        browser.send("/atproto", "/atproto/unlink", &[]).await.is(403).saying("barred");
        app.admin.delete(&bar).await.is(204);
    }
}

#[tokio::test]
async fn a_reset_after_a_compromise_takes_away_an_identity_that_an_intruder_could_have_linked() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let (carol, alice) = (app.user("carol").await, app.sailor(&pds, "alice.test").await);
    pds.add("intruder.test");
    app.browser("/account", &carol).await.link(&pds, "intruder.test").await.is(303);
    let reset = async |user: &User, reason| {
        let path = format!("/admin/api/accounts/{}/second-factor/recovery/reset", user.id);
        app.admin.post(&path, json!({"reason": reason})).await.is(200).json()["account"]["did"]
            .is_string()
    };
    assert!(reset(&carol, "lost_device").await);
    assert!(!reset(&carol, "suspected_compromise").await);
    assert!(reset(&alice, "suspected_compromise").await);
}

#[tokio::test]
async fn deleting_an_account_takes_the_crew_record_of_its_did() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    app.admin.delete(&format!("/admin/api/accounts/{}", alice.id)).await.is(204);
    app.visitor("/account").sign_in_as(&pds, "alice.test").await.is(403);
    assert_eq!(app.count("roster_records").await, 1);
}

#[tokio::test]
async fn the_client_is_public_on_loopback_and_confidential_elsewhere() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let metadata = app.anonymous().get("/client-metadata.json").await.is(200);
    let id = query_of(&metadata.at("/client_id"));
    assert_eq!(id["redirect_uri"], format!("http://{}/auth/oauth/callback", app.site.public));
    assert!(id["scope"].contains(" blob:application/vnd.oci.image.index.v1+json "));
    assert_eq!(metadata.at("/token_endpoint_auth_method"), "none");

    let app = app.restart_with(&[FIXED]).await;
    let metadata = app.anonymous().get("/client-metadata.json").await.is(200);
    assert_eq!(metadata.at("/client_id"), "https://hold.example.com/client-metadata.json");
    let path = app.home.data().join("oauth/client.key");
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&path), mode(path.parent().unwrap())), (0o600, 0o700));
    let key = p256::ecdsa::SigningKey::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    let hash = sha256(key.verifying_key().to_sec1_point(true).as_bytes());
    assert_eq!(Some(&*metadata.at("/jwks/keys/0/kid")), hash.get(7..15));
    assert!(metadata.json()["jwks"]["keys"][0].get("d").is_none());

    app.sailor(&pds, "alice.test").await;
    let app = app.restart_with(&[]).await;
    assert_eq!(app.count("oauth_sessions").await, 1);
    std::fs::remove_file(&path).unwrap();
    let app = app.restart_with(&[]).await;
    assert_ne!(
        app.anonymous().get("/client-metadata.json").await.at("/jwks/keys/0/kid"),
        metadata.at("/jwks/keys/0/kid")
    );
    assert_eq!(app.count("oauth_sessions").await, 0);
}

#[tokio::test]
async fn start_up_says_what_it_did_with_the_key_or_why_it_could_not() {
    let pds = MockPds::start().await;
    let mut home = Home::new(&pds.settings()).await;
    for words in ["made the OAuth client's key", "loaded the OAuth client's key"] {
        let log = home.serve("--init").await.log();
        assert!(log.contains(words) && log.contains("a public OAuth client"), "{log}");
    }
    std::fs::write(home.data().join("oauth/client.key"), "-----BEGIN").unwrap();
    home.purser("serve").await.fails_saying("client.key is not a key of 32 raw bytes");
    // Not even root can make a folder in a file.
    let blocked = home.data().join("oauth/client.key/client.key");
    home.environment.insert("ATCR_OAUTH_KEY_PATH".into(), blocked.to_str().unwrap().into());
    home.purser("serve").await.fails_saying(blocked.to_str().unwrap());
    home.set(&[("ATPROTO__ALLOW_PRIVATE_HOSTS", "no")]);
    home.purser("serve").await.fails_saying("must be https");
}

#[tokio::test]
async fn no_token_is_stored_in_the_clear() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.sailor(&pds, "alice.test").await;
    assert!(!format!("{:?}", app.audit("").await).contains("oauth-secret"));
    for path in app.home.files("") {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains("oauth-secret"),
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn a_bar_holds_for_both_halves_when_an_operator_parts_them() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.add_crew(json!({"pattern": "*"})).await;
    let eve = app.sailor(&pds, "eve.test").await;
    app.bar(json!({"account": eve.name})).await;
    app.admin.delete(&format!("/admin/api/accounts/{}", eve.id)).await.is(204);
    app.visitor("/account").sign_in_as(&pds, "eve.test").await.is(403).saying("barred");

    let (carol, did) = (app.user("carol").await, pds.add("carol.test"));
    app.browser("/account", &carol).await.link(&pds, "carol.test").await.is(303);
    app.bar(json!({"did": did})).await;
    let said = app.home.purser_with_input("account recover carol", PASSWORD).await;
    assert!(said.stderr.contains(&format!("{did} was unlinked")), "{said:?}");
    app.wait(SECOND).await;
    let carol = app.site.login("carol").await.with_totp(app.now()).await;
    carol.docker().await.push("team/app").await.is(403).saying("barred");
}
