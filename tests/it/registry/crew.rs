//! The crew list, and the hold's settings.

use crate::support::*;

#[tokio::test]
async fn the_captain_manages_the_crew_in_public_and_admins_in_private() {
    let app = TestApp::new().await;
    let mate = app.crew("mate", "admin").await;
    let skipper = app.user("skipper").await;
    let record = || json!({"account": "skipper", "role": "reader"});
    mate.get("/v1/hold/crew").await.is(200);
    mate.post("/v1/hold/crew", record()).await.fails(403, "forbidden");

    let hold = app.admin.patch("/admin/api/hold", json!({"captain": " Skipper "})).await.is(200);
    assert_eq!(hold.at("/captain"), "skipper");
    skipper.post("/v1/hold/crew", record()).await.is(201);
    skipper.post("/admin/api/hold/crew", record()).await.fails(403, "forbidden");
    app.admin.post("/v1/hold/crew", record()).await.fails(403, "forbidden");
    app.admin.post("/admin/api/hold/crew", record()).await.is(201);
}

#[tokio::test]
async fn adding_someone_again_replaces_their_record() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "admin").await.docker().await;
    app.add_crew(json!({"account": "ALICE", "role": "Reader"})).await;
    let crew = app.admin.get("/v1/hold/crew").await;
    assert_eq!(crew.each("crew", "permissions"), [json!(["blob:read"])]);
    assert_eq!(crew.each("crew", "never_expires"), [true]);
    alice.push("app").await.is(403);
}

#[tokio::test]
async fn dids_and_handle_patterns_are_stored_and_match_no_local_account() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.docker().await;
    app.add_crew(json!({"did": "did:web:alice.test"})).await;
    app.wait(SECOND).await;
    app.add_crew(json!({"pattern": "*.Example.com"})).await;
    let crew = app.admin.get("/v1/hold/crew").await;
    assert_eq!(crew.each("crew", "did"), [json!("did:web:alice.test"), Value::Null]);
    assert_eq!(crew.each("crew", "pattern"), [Value::Null, json!("*.example.com")]);
    alice.push("app").await.is(403);

    app.add_crew(json!({"pattern": "*"})).await;
    app.bar(json!({"pattern": "*.example.com"})).await;
    alice.push("app").await.is(201);
    app.anonymous_docker().pull("app").await.is(401);
}

#[tokio::test]
async fn a_record_must_make_sense() {
    let app = TestApp::new().await;
    for (record, words) in [
        (json!({}), "exactly one of"),
        (json!({"account": "admin", "pattern": "*"}), "exactly one of"),
        (json!({"pattern": "*example.com"}), "pattern: "),
        (
            json!({"account": "admin", "role": "owner"}),
            "role: must be one of reader, member, admin",
        ),
        (json!({"account": "admin", "permissions": ["blob:all"]}), "permissions[0]: "),
        (json!({"account": "admin", "expires_at": "2001-01-01T00:00:00Z"}), "in the past"),
        (json!({"account": "admin", "expires": "2999-01-01T00:00:00Z"}), "unknown field `expires`"),
    ] {
        app.admin.post("/v1/hold/crew", record).await.fails(400, "invalid_request").saying(words);
    }
    app.admin.post("/v1/hold/crew", json!({"account": "nobody"})).await.is(404);
    for pattern in ["team*", "team/a*"] {
        app.admin.grant(pattern, "admin", &["pull"]).await.is(400).saying("prefix/*");
    }
    app.admin.grant("team/*", "admin", &[]).await.is(400);
    assert_eq!(app.count("crew").await + app.count("repository_grants").await, 0);
}

#[tokio::test]
async fn allow_all_crew_keeps_its_record_only_while_it_is_on() {
    let app = TestApp::with(&[("HOLD__ALLOW_ALL_CREW", "true")]).await;
    let alice = app.user("alice").await.docker().await;
    alice.push("alice/app").await.is(201);
    assert_eq!(app.admin.get("/v1/hold/crew").await.each("crew", "crew_id"), ["allow-all"]);
    app.admin.delete("/v1/hold/crew/allow-all").await.fails(409, "setting_locked");
    app.add_crew(json!({"pattern": "*", "role": "reader"})).await;

    let app = app.restart_with(&[("HOLD__ALLOW_ALL_CREW", "false")]).await;
    let alice = Docker(alice.0.at(&app.site));
    alice.push("alice/app").await.is(403);
    alice.pull("alice/app").await.is(200);
    assert_eq!(app.audit("action=crew.remove&actor=host").await.len(), 1);
}

#[tokio::test]
async fn a_configured_hold_public_wins_for_as_long_as_it_is_given() {
    let app = TestApp::with(&[("HOLD__PUBLIC", "true")]).await;
    app.repository("app", "hold").await;
    app.anonymous_docker().pull("app").await.is(200);
    app.admin.patch("/v1/hold", json!({"public": false})).await.fails(409, "setting_locked");
    assert_eq!(app.admin.get("/v1/hold").await.json()["public_is_configured"], true);

    let app = app.restart_with(&[("HOLD__PUBLIC", "")]).await;
    app.anonymous_docker().pull("app").await.is(401);
    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    app.anonymous_docker().pull("app").await.is(200);
}

#[tokio::test]
async fn a_list_is_walked_whole_by_its_cursor() {
    let app = TestApp::new().await;
    for number in 0..7 {
        app.add_crew(json!({"did": format!("did:web:{number}.test")})).await;
    }
    let (mut seen, mut query) = (Vec::new(), String::new());
    for expected in [3, 3, 1] {
        let page = app.admin.get(&format!("/v1/hold/crew?limit=3{query}")).await.is(200);
        assert_eq!(page.each("crew", "did").len(), expected);
        assert_eq!(page.json()["next_cursor"].is_null(), expected < 3);
        seen.extend(page.each("crew", "did"));
        query = format!("&cursor={}", page.json()["next_cursor"].as_str().unwrap_or_default());
    }
    assert_eq!(seen, app.admin.get("/v1/hold/crew").await.each("crew", "did"));
    for bad in ["limit=0", "limit=1001", "limit=x", "cursor=nonsense"] {
        app.admin.get(&format!("/v1/hold/crew?{bad}")).await.fails(400, "invalid_request");
    }
}
