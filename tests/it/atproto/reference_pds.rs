//! Against the reference PDS, and the reference implementation's own checks.

use std::collections::BTreeSet;

use data_encoding::BASE64;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::atproto::hold_repo::{at, hold_with, read, revision};
use crate::support::*;

/// The story is in `tests/web/handles.mjs`.
async fn from_a_handle_to_a_push(base_url: Option<&str>, client_type: &str) {
    let mut network = Network::start().await;
    for name in ["alice", "bob", "carol"] {
        network.account(&format!("{name}.test")).await;
    }
    let mut home = Home::new(&network.settings()).await;
    home.set(&[
        ("BASE_URL", base_url.unwrap_or_default()),
        ("HOLD__PUBLIC", "true"),
        ("SECOND_FACTOR__REQUIRED_FOR", "[]"),
    ]);
    let server = home.serve("--init").await;
    network.put_in_front_of(&server.site).await;
    home.purser("crew add *.test").await.succeeds();
    home.purser_with_input("account add carol", PASSWORD).await.succeeds();

    let mut scene = network.places.clone();
    scene["portal"] = json!(
        base_url.map_or(format!("http://localhost:{}", server.site.public.port()), str::to_owned)
    );
    scene["purser"] = json!(env!("CARGO_BIN_EXE_purser"));
    scene["folder"] = json!(home.dir.path());
    let inspected = run(node("handles.mjs"), &scene.to_string()).await.succeeds();
    crate::web::in_chromium::check_all_were_inspected(&inspected, |route| route.needs_atproto);

    let log = server.log();
    assert!(log.contains(&format!("a {client_type} OAuth client")), "{log}");
    // Codes, refresh tokens and JWTs begin so.
    for secret in ["cod-", "ref-", "eyJ", "purc_", "pur_"] {
        assert!(!log.contains(secret), "the log has {secret}");
    }
}

#[tokio::test]
#[ignore = "needs the reference PDS, Chromium and skopeo; tests/full.sh runs it"]
async fn as_a_public_client() {
    from_a_handle_to_a_push(None, "public").await;
}

#[tokio::test]
#[ignore = "needs the reference PDS, Chromium and skopeo; tests/full.sh runs it"]
async fn as_a_confidential_client() {
    from_a_handle_to_a_push(Some("https://hold.purser.internal"), "confidential").await;
}

#[tokio::test]
#[ignore = "needs the reference PDS and Chromium; tests/full.sh runs it"]
async fn two_servers_renewing_at_once_keep_the_session() {
    let network = Network::start().await;
    let (did, _) = network.account("alice.test").await;
    let mut settings = network.settings();
    settings.extend([("BASE_URL", "http://localhost:8080"), ("HOLD__PUBLIC", "true")]);
    let app = TestApp::with(&settings).await;
    let (second, _) = app.home.start().await;
    app.add_crew(json!({"handle": "alice.test"})).await;

    let browser = app.visitor("/account");
    let leaving = browser.set_out("alice.test").await.is(200);
    let scene = json!({"url": leaving.header("refresh").trim_start_matches("0; url="), "password": PASSWORD});
    let callback = run(node("consent.mjs"), &scene.to_string()).await.succeeds();
    browser.come_back(&query_of(callback.trim())).await.is(303);
    let alice = app.with_terminal(browser).await;
    let docker = alice.docker().await;

    // The clocks stand still, and the PDS takes no proof that is more than a few minutes old.
    for round in 1..=3 {
        docker.push_image("alice.test/app", &format!("v{round}"), &Image::new("app")).await.is(201);
        app.server
            .execute("UPDATE oauth_sessions SET renew_at = 0, version = 'due'")
            .await
            .unwrap();
        let (here, there) = tokio::join!(app.server.publish(&did), second.publish(&did));
        here.and(there).unwrap();
        assert_eq!(app.count("oauth_sessions WHERE version <> 'due'").await, 1);
        assert_eq!(network.records(&did, "io.atcr.tag").await.len(), round);
    }

    let id = alice.repository_path("alice.test/app").await.replace("/v1/repositories", "");
    alice.browser.send("/atproto", &format!("/atproto/stars{id}"), &[]).await.is(303);
    alice.browser.send("/atproto", "/atproto/profile", &[("default_hold?", "true")]).await.is(303);
    app.run_jobs().await;
    let mut records = Vec::new();
    for collection in ["manifest", "tag", "star", "sailor.profile"] {
        records.push(network.records(&did, &format!("io.atcr.{collection}")).await.remove(0));
    }
    run(in_network("lexicons.mjs"), &json!({"records": records}).to_string()).await.succeeds();
}

#[tokio::test]
#[ignore = "needs the reference PDS; tests/full.sh runs it"]
async fn its_service_tokens_store_a_layer_for_crew_and_for_nobody_else() {
    let network = Network::start().await;
    let ((did, alice), (_, stranger)) =
        (network.account("alice.test").await, network.account("bob.test").await);
    let app = TestApp::with(&network.settings()).await;
    app.add_crew(json!({"did": did})).await;
    let hold = app.hold_did().await;
    let token = async |who: &Caller, aud: &str, method: &str| {
        let query = serde_urlencoded::to_string([("aud", aud), ("lxm", method)]).unwrap();
        app.site.bearer(
            &who.get(&format!("/xrpc/com.atproto.server.getServiceAuth?{query}"))
                .await
                .is(200)
                .at("/token"),
        )
    };
    const INITIATE: &str = "io.atcr.hold.initiateUpload";
    let (layer, mut calls) = (vec![7; 3 << 20], Vec::new());
    let initiate = async |caller: &Caller| {
        caller.post(&format!("/xrpc/{INITIATE}"), json!({"digest": sha256(&layer)})).await
    };

    let first = token(&alice, &format!("{hold}#atcr_hold"), INITIATE).await;
    let begun = initiate(&first).await.is(200);
    let upload = begun.at("/uploadId");
    calls.push((INITIATE, begun.json()));
    for (number, part) in (1..).zip(layer.chunks(2 << 20)) {
        let path = format!("/xrpc/io.atcr.hold.uploadPart?uploadId={upload}&partNumber={number}");
        let sent = token(&alice, &hold, "io.atcr.hold.uploadPart")
            .await
            .call("POST", &path)
            .body(part.to_vec());
        calls.push(("io.atcr.hold.uploadPart", sent.await.is(200).json()));
    }
    let complete = token(&alice, &hold, "io.atcr.hold.completeUpload").await;
    let done = complete
        .post("/xrpc/io.atcr.hold.completeUpload", json!({"uploadId": upload}))
        .await
        .is(200);
    calls.push(("io.atcr.hold.completeUpload", done.json()));
    let fetch = token(&alice, &hold, "com.atproto.sync.getBlob").await;
    assert_eq!(
        fetch.get(&format!("/xrpc/com.atproto.sync.getBlob?cid={}", sha256(&layer))).await.body,
        layer
    );
    run(in_network("lexicons.mjs"), &json!({"outputs": calls}).to_string()).await.succeeds();

    initiate(&token(&stranger, &hold, INITIATE).await).await.fails(403, "Forbidden");
    initiate(&first).await.is(401).saying("used before");
    initiate(&token(&alice, "did:web:other.example.com", INITIATE).await)
        .await
        .is(401)
        .saying("aud");
    initiate(&token(&alice, &hold, "io.atcr.hold.abortUpload").await).await.is(401).saying("lxm");
    let late = token(&alice, &hold, INITIATE).await;
    app.wait(10 * MINUTE).await;
    initiate(&late).await.is(401).saying("expired");
}

#[tokio::test]
#[ignore = "needs @atproto/repo; tests/full.sh runs it"]
async fn its_library_verifies_the_repository_and_every_event_after_random_changes() {
    use proptest::prelude::Rng;

    let (app, _pds) = hold_with(&[]).await;
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]);
    let mut pick = |count: u32| random.next_u32() % count;
    let mut events = app.subscribe(Some(0)).await.until(&revision(&app).await).await;
    for step in 1..=400 {
        let (did, key) = (did_of(&pick(120).to_string()), format!("key{}", pick(12)));
        let (role, pattern) =
            (["reader", "member", "admin"][pick(3) as usize], format!("*.d{}.test", pick(12)));
        let write =
            |method, body| app.admin.post(&format!("/xrpc/com.atproto.repo.{method}"), body);
        let answer = match pick(10) {
            0..=3 => app.admin.post("/v1/hold/crew", json!({"did": did, "role": role})),
            4 => app.admin.post(
                "/v1/hold/barred",
                json!({"did": did, "reason": "späm 🐟", "expires_at": app.server.time_in(DAY)}),
            ),
            5 => write(
                "putRecord",
                at("io.atcr.hold.crew", &key, json!({"memberPattern": pattern, "role": role})),
            ),
            6 => write("deleteRecord", at("io.atcr.hold.crew.barred", &did, Value::Null)),
            7 => app.admin.patch("/v1/hold", json!({"public": pick(2) == 0})),
            _ => write("deleteRecord", at("io.atcr.hold.crew", &did, Value::Null)),
        };
        assert!(answer.await.status < 300);
        if step % 100 == 0 {
            let mut subscriber = app.subscribe(Some(events.last().unwrap().seq())).await;
            events.extend(subscriber.until(&revision(&app).await).await);
        }
    }

    let mut proofs = Vec::new();
    for did in (0..20).map(|n| did_of(&n.to_string())) {
        let proof =
            read(&app, "sync.getRecord", &format!("collection=io.atcr.hold.crew&rkey={did}"))
                .await
                .is(200);
        proofs.push((did, BASE64.encode(&proof.body)));
    }
    let evidence = json!({
        "document": app.anonymous().get("/.well-known/did.json").await.json(),
        "car": BASE64.encode(&read(&app, "sync.getRepo", "").await.is(200).body),
        "frames": events.iter().map(|event| BASE64.encode(&event.frame)).collect::<Vec<_>>(),
        "proofs": proofs,
    });
    let verified = run(in_network("verify.mjs"), &evidence.to_string()).await.succeeds();
    let records: Vec<Value> = serde_json::from_str(&verified).unwrap();
    run(in_network("lexicons.mjs"), &json!({"records": records}).to_string()).await.succeeds();

    let line =
        |it: &Value, names: [&str; 2]| format!("{} {} {}", it[names[0]], it[names[1]], it["role"]);
    let signed: BTreeSet<_> = records
        .iter()
        .filter(|it| it["public"].is_null())
        .map(|it| line(it, ["member", "memberPattern"]))
        .collect();
    let mut real = BTreeSet::new();
    for list in ["crew", "barred"] {
        let rows = app.admin.get(&format!("/v1/hold/{list}?limit=1000")).await.json();
        real.extend(rows[list].as_array().unwrap().iter().map(|it| line(it, ["did", "pattern"])));
    }
    assert!(real.len() > 60 && events.len() > 200);
    assert_eq!(signed, real);
}
