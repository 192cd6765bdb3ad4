//! The hold's own repository: what it shows, who can write to it, and its stream of events.

use crate::support::*;

const CREW: &str = "io.atcr.hold.crew";
const BARRED: &str = "io.atcr.hold.crew.barred";
const CAPTAIN: &str = "io.atcr.hold.captain";
const PUT: &str = "/xrpc/com.atproto.repo.putRecord";
const DELETE: &str = "/xrpc/com.atproto.repo.deleteRecord";
const HOLD: &str = "did:web:hold.example.com";

pub async fn hold_with(settings: &[(&str, &str)]) -> (TestApp, MockPds) {
    TestApp::with_atproto(&[&[("BASE_URL", "https://hold.example.com")], settings].concat()).await
}

pub async fn read(app: &TestApp, method: &str, query: &str) -> Answer {
    app.anonymous().get(&format!("/xrpc/com.atproto.{method}?repo={HOLD}&did={HOLD}&{query}")).await
}

pub async fn revision(app: &TestApp) -> String {
    read(app, "sync.getLatestCommit", "").await.is(200).at("/rev")
}

async fn keys(app: &TestApp, collection: &str) -> Vec<String> {
    let uris =
        read(app, "repo.listRecords", &format!("collection={collection}&reverse=true&limit=100"))
            .await
            .each("records", "uri");
    uris.iter().map(|uri| uri.as_str().unwrap().rsplit('/').next().unwrap().to_owned()).collect()
}

async fn value(app: &TestApp, collection: &str, key: &str) -> Value {
    read(app, "repo.getRecord", &format!("collection={collection}&rkey={key}")).await.is(200).json()
        ["value"]
        .take()
}

pub fn at(collection: &str, key: &str, record: Value) -> Value {
    json!({"repo": HOLD, "collection": collection, "rkey": key, "record": record})
}

#[tokio::test]
async fn the_hold_has_an_identity_and_a_captains_record() {
    let (app, pds) = hold_with(&[("HOLD__REGION", "eu-north")]).await;
    let described = read(&app, "repo.describeRepo", "").await.is(200).json();
    assert_eq!(described["didDoc"], app.anonymous().get("/.well-known/did.json").await.json());
    assert_eq!(
        (&described["handle"], &described["collections"]),
        (&json!("hold.example.com"), &json!([CAPTAIN]))
    );
    assert_eq!(app.anonymous().get("/.well-known/atproto-did").await.text(), HOLD);
    let captain = value(&app, CAPTAIN, "self").await;
    assert_eq!(
        (captain.get("owner"), &captain["public"], &captain["region"]),
        (None, &json!(false), &json!("eu-north"))
    );

    let alice = app.sailor(&pds, "alice.test").await;
    app.admin.patch("/v1/hold", json!({"captain": alice.name, "public": true})).await.is(200);
    let captain = value(&app, CAPTAIN, "self").await;
    assert_eq!((&captain["owner"], &captain["public"]), (&json!(alice.did), &json!(true)));

    read(&app, "repo.getRecord", &format!("collection={CREW}&rkey=absent"))
        .await
        .fails(400, "RecordNotFound");
    read(&app, "repo.listRecords", &format!("collection={CREW}&limit=101"))
        .await
        .fails(400, "InvalidRequest");
    read(&app, "repo.createRecord", "").await.fails(404, "XRPCNotSupported");
    app.anonymous()
        .get("/xrpc/com.atproto.sync.getRepo?did=did:web:other.test")
        .await
        .fails(400, "RepoNotFound");
    app.dashboard().await.open("/crew").await.saying("These lists are public");
}

#[tokio::test]
async fn an_account_is_published_only_while_it_has_a_did() {
    let (app, pds) = hold_with(&[]).await;
    let (carol, did) = (app.crew("carol", "reader").await, pds.add("carol.test"));
    app.user("mallory").await;
    app.bar(json!({"account": "mallory", "reason": "kept here"})).await;
    let export = read(&app, "sync.getRepo", "").await.is(200).text();
    assert!(["carol", "mallory", "acct_", "kept here"].iter().all(|word| !export.contains(word)));

    let browser = app.browser("/account", &carol).await;
    browser.link(&pds, "carol.test").await.is(303);
    let record = value(&app, CREW, &did).await;
    assert_eq!(
        (&record["member"], &record["role"], &record["permissions"]),
        (&json!(did), &json!("reader"), &json!(["blob:read"]))
    );
    browser.send("/atproto", "/atproto/unlink", &[]).await.is(303);
    assert!(keys(&app, CREW).await.is_empty());

    // With a record each way from before the link, both count, and both are shown.
    app.add_crew(json!({"did": did, "role": "admin"})).await;
    browser.link(&pds, "carol.test").await.is(303);
    assert_eq!(keys(&app, CREW).await.len(), 2);
    app.admin.post(PUT, at(CREW, &did, json!({"member": did, "role": "reader"}))).await.is(200);
    assert_eq!(keys(&app, CREW).await, [did]);
}

#[tokio::test]
async fn put_record_by_the_captain_changes_who_can_push_and_by_anyone_else_nothing() {
    let (app, pds) = hold_with(&[]).await;
    let (alice, mate) = (app.sailor(&pds, "alice.test").await, app.sailor(&pds, "mate.test").await);
    app.add_crew(json!({"did": mate.did, "role": "admin"})).await;
    let (docker, did, stranger) = (alice.docker().await, &alice.did, pds.add("stranger.test"));
    let demotion = at(
        CREW,
        did,
        json!({"$type": CREW, "member": did, "role": "reader", "addedAt": "2020-01-01T00:00:00Z"}),
    );

    let (before, operator) = (revision(&app).await, app.account("operator", "admin").await);
    for path in [PUT, DELETE] {
        app.anonymous().post(path, demotion.clone()).await.is(401);
        for caller in
            [&mate.session, &operator.session, &app.admin.token(&["repository:*:*"]).await.1]
        {
            caller.post(path, demotion.clone()).await.fails(403, "Forbidden");
        }
        for did in [&mate.did, &stranger] {
            pds.call(&app, did, path.trim_start_matches("/xrpc/"), demotion.clone()).await.is(403);
        }
    }
    assert_eq!(revision(&app).await, before);
    docker.push("team/app").await.is(201);

    let put = app.admin.post(PUT, demotion).await.is(200);
    assert_eq!(
        (put.at("/uri"), put.at("/commit/rev")),
        (format!("at://{HOLD}/{CREW}/{did}"), revision(&app).await)
    );
    docker.push("team/app").await.is(403).saying("needs_blob_write");

    app.admin.patch("/v1/hold", json!({"captain": mate.name})).await.is(200);
    let as_captain = async |path: &str, body| {
        pds.call(&app, &mate.did, path.trim_start_matches("/xrpc/"), body).await.is(200)
    };
    as_captain(PUT, at(CREW, "community", json!({"memberPattern": "*.test", "role": "write"})))
        .await;
    docker.push("team/app").await.is(201);
    as_captain(PUT, at(BARRED, "3jzfcijpj2z2a", json!({"member": did, "reason": "spam"}))).await;
    docker.push("team/app").await.is(403).saying("barred");
    for _ in 0..2 {
        as_captain(DELETE, at(BARRED, "3jzfcijpj2z2a", Value::Null)).await;
    }
    docker.push("team/app").await.is(201);
    assert_eq!(app.audit("action=barred.remove").await[0]["actor_id"], mate.id);
}

#[tokio::test]
async fn a_key_holds_one_record_and_a_subject_has_one_key() {
    let (app, _pds) = hold_with(&[]).await;
    for (key, pattern) in [("a", "*.one.test"), ("b", "*.two.test"), ("a", "*.two.test")] {
        app.admin.post(PUT, at(CREW, key, json!({"memberPattern": pattern}))).await.is(200);
    }
    app.add_crew(json!({"pattern": "*.two.test", "role": "reader"})).await;
    app.add_crew(json!({"did": "did:web:a.test%3A8443"})).await;
    assert_eq!(keys(&app, CREW).await, ["a", "did:web:a.test~3A8443"]);
    assert_eq!(app.admin.get("/v1/hold/crew").await.each("crew", "role").len(), 2);

    let first = read(&app, "repo.listRecords", &format!("collection={CREW}&limit=1")).await;
    let second = read(
        &app,
        "repo.listRecords",
        &format!("collection={CREW}&limit=1&cursor={}", first.at("/cursor")),
    )
    .await;
    assert_eq!(
        (second.at("/records/0/value/role"), second.json().get("cursor")),
        ("reader".into(), None)
    );
}

#[tokio::test]
async fn a_record_that_is_wrong_or_stale_changes_nothing() {
    let (app, _pds) = hold_with(&[("HOLD__ALLOW_ALL_CREW", "true")]).await;
    let (did, pattern) = (did_of("alice.test"), json!({"memberPattern": "*.test"}));
    let put = app.admin.post(PUT, at(CREW, "key", pattern.clone())).await.is(200);
    let with = |field: &str, value: Value| {
        let mut body = at(CREW, "key", json!({"memberPattern": "*.other.test"}));
        body[field] = value;
        body
    };
    for (body, status, words) in [
        (at(CREW, "alice", json!({"member": did})), 400, "rkey: must be did:plc:"),
        (at(CREW, &did, pattern.clone()), 400, "own record"),
        (at(CREW, "a/b", pattern.clone()), 400, "record key"),
        (at(CREW, "key", json!({"member": did, "memberPattern": "*"})), 400, "exactly one"),
        (
            at(CREW, "key", json!({"memberPattern": "*", "expiresat": "2031-01-01T00:00:00Z"})),
            400,
            "expiresat",
        ),
        (
            at(CREW, "key", json!({"memberPattern": "*", "expiresAt": "2001-01-01T00:00:00Z"})),
            400,
            "in the past",
        ),
        (at(CREW, "key", json!({"$type": BARRED, "memberPattern": "*"})), 400, "$type"),
        (
            at(CREW, "allow-all", json!({"memberPattern": "*", "role": "admin"})),
            409,
            "allow_all_crew",
        ),
        (at(CAPTAIN, "self", json!({"owner": did, "public": true})), 400, "owner"),
        (at("app.bsky.feed.post", "key", json!({})), 400, "collection"),
        (with("repo", json!(did)), 400, "RepoNotFound"),
        (with("swapRecord", Value::Null), 400, "InvalidSwap"),
        (with("swapRecord", json!(put.at("/commit/cid"))), 400, "InvalidSwap"),
        (with("swapCommit", json!(put.at("/cid"))), 400, "InvalidSwap"),
    ] {
        app.admin.post(PUT, body).await.is(status).saying(words);
    }
    app.admin.post(DELETE, at(CAPTAIN, "self", Value::Null)).await.is(400);
    assert_eq!((revision(&app).await, app.count("crew").await), (put.at("/commit/rev"), 2));

    let mut swap = with("swapRecord", json!(put.at("/cid")));
    swap["swapCommit"] = json!(put.at("/commit/cid"));
    let racers = futures_util::future::join_all(
        (0..4).map(|_| app.admin.post(PUT, swap.clone()).into_future()),
    )
    .await;
    assert_eq!(racers.iter().filter(|answer| answer.status == 200).count(), 1);

    let mut captain = value(&app, CAPTAIN, "self").await;
    captain["public"] = json!(true);
    app.admin.post(PUT, at(CAPTAIN, "self", captain)).await.is(200);
    assert_eq!(app.admin.get("/v1/hold").await.json()["public"], true);
}

#[tokio::test]
async fn a_subscriber_that_comes_back_with_its_cursor_misses_nothing() {
    let (mut app, _pds) = hold_with(&[]).await;
    let mut seen = app.subscribe(Some(0)).await.until(&revision(&app).await).await;
    assert_eq!(
        seen.iter().map(|it| &*it.kind).collect::<Vec<_>>(),
        ["#identity", "#account", "#sync", "#commit"]
    );
    for round in 0..3 {
        let mut subscriber = app.subscribe(Some(seen.last().unwrap().seq())).await;
        let add = |n| app.add_crew(json!({"did": did_of(&format!("{round} {n}"))}));
        futures_util::future::join_all((0..20).map(add)).await;
        for _ in 0..7 {
            seen.push(subscriber.next().await.unwrap());
        }
        drop(subscriber);
        app = app.restart_with(&[]).await;
    }
    seen.extend(
        app.subscribe(Some(seen.last().unwrap().seq())).await.until(&revision(&app).await).await,
    );
    assert_eq!(seen.iter().map(|event| event.seq()).collect::<Vec<_>>(), Vec::from_iter(1..=64));
    assert!(seen[2..].windows(2).all(|pair| pair[1].text("since") == pair[0].text("rev")));

    let mut from_now = app.subscribe(None).await;
    app.add_crew(json!({"pattern": "*.test"})).await;
    assert_eq!(from_now.next().await.unwrap().seq(), 65);
    app.server.stop().await.unwrap();
    assert!(from_now.next().await.is_none());
}

#[tokio::test]
async fn a_cursor_from_the_future_or_from_too_long_ago_is_told_so() {
    let (app, _pds) = hold_with(&[]).await;
    let mut early = app.subscribe(Some(5)).await;
    assert_eq!(early.next().await.unwrap().text("error"), "FutureCursor");
    assert!(early.next().await.is_none());

    app.server.execute("DELETE FROM roster_events WHERE sequence < 3").await.unwrap();
    let mut late = app.subscribe(Some(1)).await;
    assert_eq!(late.next().await.unwrap().text("name"), "OutdatedCursor");
    assert_eq!(late.next().await.unwrap().seq(), 3);
    assert_eq!(app.subscribe(Some(2)).await.next().await.unwrap().seq(), 3);
    read(&app, "sync.subscribeRepos", "").await.is(400).saying("WebSocket");
}

#[tokio::test]
async fn one_address_can_hold_only_so_many_subscriptions() {
    let (app, _pds) = hold_with(&[]).await;
    let mut open = futures_util::future::join_all((0..20).map(|_| app.subscribe(None))).await;
    let url = format!("ws://{}/xrpc/com.atproto.sync.subscribeRepos", app.site.public);
    assert!(tokio_tungstenite::connect_async(&url).await.unwrap_err().to_string().contains("429"));
    open.pop();
    eventually("the seat to be free", async || tokio_tungstenite::connect_async(&url).await.ok())
        .await;
}

#[tokio::test]
async fn a_host_command_without_the_settings_still_signs_its_change() {
    let (mut app, _pds) = hold_with(&[]).await;
    let mut subscriber = app.subscribe(None).await;
    app.home.environment.retain(|name, _| !name.contains("ATPROTO") && name != "PURSER_BASE_URL");
    app.home.purser("crew add did:web:a.test").await.succeeds();
    app.wait(SECOND).await;
    assert_eq!(subscriber.next().await.unwrap().text("repo"), HOLD);
    assert_eq!(keys(&app, CREW).await, ["did:web:a.test"]);
}

#[tokio::test]
async fn it_catches_up_with_what_changed_while_it_was_off() {
    let (app, _pds) = hold_with(&[]).await;
    let gone = app.add_crew(json!({"did": "did:web:gone.test"})).await;
    let app = app.restart_with(&[("ATPROTO__ENABLED", "off")]).await;
    app.admin.delete(&gone).await.is(204);
    let mut dids: Vec<_> = (0..60).map(|n| did_of(&n.to_string())).collect();
    for did in &dids {
        app.add_crew(json!({"did": did})).await;
    }
    app.bar(json!({"pattern": "*.spam.test"})).await;

    let app = app.restart_with(&[("ATPROTO__ENABLED", "on")]).await;
    dids.sort();
    assert_eq!((keys(&app, CREW).await, keys(&app, BARRED).await.len()), (dids, 1));
}

#[tokio::test]
async fn a_new_key_or_a_new_address_is_announced() {
    let (app, _pds) = hold_with(&[]).await;
    let key = async |app: &TestApp| {
        app.anonymous()
            .get("/.well-known/did.json")
            .await
            .at("/verificationMethod/0/publicKeyMultibase")
    };
    let (old_key, mut subscriber) = (key(&app).await, app.subscribe(None).await);
    std::fs::remove_file(app.home.data().join("keys/hold.key")).unwrap();
    app.add_crew(json!({"pattern": "*.test"})).await;
    let events = subscriber.until(&revision(&app).await).await;
    assert_eq!(
        events.iter().map(|it| &*it.kind).collect::<Vec<_>>(),
        ["#identity", "#sync", "#commit"]
    );
    assert_ne!(key(&app).await, old_key);

    let app = app.restart_with(&[("BASE_URL", "https://new.example.com:8443")]).await;
    assert_eq!(
        app.subscribe(Some(0)).await.next().await.unwrap().text("did"),
        "did:web:new.example.com%3A8443"
    );
    read(&app, "sync.getRepo", "").await.fails(400, "RepoNotFound");
}

#[tokio::test]
async fn replaced_blocks_are_cleared_away_and_no_others() {
    let (app, _pds) = hold_with(&[("HOLD__ALLOW_ALL_CREW", "true")]).await;
    // The same bytes as the record that the setting keeps.
    let twin = app.add_crew(json!({"pattern": "*"})).await;
    for n in 0..10 {
        app.admin.delete(&app.add_crew(json!({"did": did_of(&n.to_string())})).await).await.is(204);
    }
    app.admin.delete(&twin).await.is(204);
    let (export, blocks) =
        (read(&app, "sync.getRepo", "").await.body, app.count("roster_blocks").await);
    app.wait(DAY).await;
    app.run_jobs().await;
    assert!(app.count("roster_blocks").await <= blocks - 20);
    assert_eq!(read(&app, "sync.getRepo", "").await.body, export);
}

#[tokio::test]
async fn a_subscriber_that_keeps_talking_is_let_go() {
    let (app, _pds) = hold_with(&[]).await;
    let mut subscriber = app.subscribe(None).await;
    for _ in 0..101 {
        subscriber.ping().await;
    }
    assert!(subscriber.next().await.is_none());
}

#[tokio::test]
async fn a_removed_record_leaves_the_events_after_two_weeks() {
    let (app, _pds) = hold_with(&[]).await;
    let bar = app.bar(json!({"did": did_of("eve"), "reason": "a grudge"})).await;
    app.admin.delete(&bar).await.is(204);
    let latest = revision(&app).await;
    for (days, is_told) in [(13, true), (1, false)] {
        app.wait(days * DAY).await;
        app.run_jobs().await;
        let events = app.subscribe(Some(0)).await.until(&latest).await;
        let tells = events.iter().any(|it| String::from_utf8_lossy(&it.frame).contains("a grudge"));
        assert_eq!(tells, is_told);
    }
}

#[tokio::test]
async fn delete_record_takes_both_records_of_someone_who_had_two() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let (carol, did) = (app.crew("carol", "admin").await, pds.add("carol.test"));
    app.add_crew(json!({"did": did})).await;
    app.browser("/account", &carol).await.link(&pds, "carol.test").await.is(303);
    let place = json!({"repo": app.hold_did().await, "collection": CREW, "rkey": did});
    app.admin.post(DELETE, place).await.is(200);
    carol.docker().await.push("team/app").await.is(403).saying("not_crew");
}
