//! Viewer links, and their page.

use crate::support::*;

const MARKUP: &str = r#""><img src=x onerror=alert(1)><script>alert(2)</script> & {{ 7*7 }}"#;

async fn check_in(recording: &Recording, fields: Value) {
    recording.by.post(&recording.path("/checkins"), fields).await.is(201);
}

#[tokio::test]
async fn the_page_says_how_long_ago_and_where_and_never_that_anyone_is_safe() {
    let app = TestApp::new().await;
    let recording =
        app.admin.record_with(json!({"notes": "for me"}), json!({"media_type": "audio"})).await;
    let link = recording.viewer(false).await;
    let page = async || app.anonymous().get(&link).await.is(200).saying("call emergency services");
    page().await.saying("has not sent a location");

    check_in(&recording, json!({"latitude": 48.8584, "longitude": 2.2945, "accuracy_meters": 12}))
        .await;
    app.wait(MINUTE).await;
    check_in(&recording, json!({"device_battery_percent": 9})).await;
    page().await.saying("Nothing has arrived");
    recording.upload(1, b"one").await.is(201);
    page()
        .await
        .saying("Last heard from just now")
        .saying("48.85840, 2.29450")
        .saying("1 minute ago, to within about 12\u{a0}m")
        .saying("9%, low");
    app.wait(10 * MINUTE).await;
    page().await.saying("Nothing new for 10 minutes").saying("Interrupted");
    recording.upload(2, b"x").await.is(201);
    page().await.saying("Last heard from just now").saying("Still arriving");
    recording.close().await.is(200);
    let closed = page().await.saying("does not tell you that the person is safe");

    assert!(closed.header("content-security-policy").starts_with("default-src 'none'"));
    assert_eq!(
        (closed.header("referrer-policy"), closed.header("cache-control")),
        ("no-referrer", "no-store")
    );
    let data = app.anonymous().get(&format!("{link}/data")).await.is(200);
    assert_eq!(
        (
            &data.json()["latest_checkin"]["device_battery_percent"],
            &data.json()["latest_location"]["latitude"]
        ),
        (&json!(9), &json!(48.8584))
    );
    assert!(!data.text().contains("for me") && !data.text().contains(&app.admin.id));
}

#[tokio::test]
async fn unknown_expired_revoked_and_deleted_are_one_answer() {
    let app = TestApp::new().await;
    let (kept, deleted) = (app.admin.record().await, app.admin.record().await);
    let expired = kept.link(json!({})).await;
    assert_eq!(expired.at("/expires_at"), app.server.time_in(DAY));
    assert_eq!(
        expired.at("/url"),
        format!("http://{}/i/{}", app.site.public, expired.at("/token"))
    );
    let endless = async |of: &Recording| of.link(json!({"expires_at": null})).await;
    let (revoked, gone, alive) =
        (endless(&kept).await, endless(&deleted).await, endless(&kept).await);
    app.admin
        .post(&format!("/v1/incident-tokens/{}/revoke", revoked.at("/token_id")), json!({}))
        .await
        .is(200);
    deleted.delete().await.is(202);
    assert!(!app.admin.get(&kept.path("/incident-tokens")).await.text().contains("purv_"));
    app.wait(DAY).await;

    let ask =
        |token: &str, accept| app.anonymous().get(&format!("/i/{token}")).header("accept", accept);
    ask(&alive.at("/token"), "text/html").await.is(200);
    let as_json = ask("unknown", "*/*").await.fails(404, "incident_token_invalid");
    let as_page = ask("unknown", "text/html").await.is(404).saying("This link does not work");
    for token in [expired, revoked, gone].map(|link| link.at("/token")) {
        assert_eq!(ask(&format!("{token}/data"), "*/*").await.is(404).body, as_json.body);
        assert_eq!(ask(&token, "text/html").await.is(404).body, as_page.body);
    }
}

#[tokio::test]
async fn only_a_live_link_reads_what_is_unfinished_and_only_of_its_own_incident() {
    let app = TestApp::new().await;
    let (recording, other) =
        (app.admin.record().await, app.admin.record().await.finish(&["other"]).await);
    recording.upload(1, b"so far").await.is(201);
    for (live, status) in [(true, 200), (false, 403)] {
        let link = recording.viewer(live).await;
        let get = |rest: String| app.anonymous().get(&format!("{link}/{rest}"));
        get(format!("streams/{}/chunks/1", recording.stream_id)).await.is(status);
        get(format!("streams/{}/download?partial=true", recording.stream_id)).await.is(status);
        get("incident/download?partial=true".into()).await.is(status);
        get(format!("streams/{}/download", recording.stream_id))
            .await
            .fails(409, "stream_not_complete");
        get(format!("streams/{}/download", other.stream_id)).await.is(404);
        assert_eq!(app.anonymous().get(&link).await.text().contains("/download"), live);
    }
}

#[tokio::test]
async fn the_old_prefix_works_only_when_it_is_switched_on() {
    let app = TestApp::new().await;
    let link = app.admin.record().await.viewer(false).await.replace("/i/", "/e/");
    app.anonymous().get(&link).await.is(404);
    let app = app.restart_with(&[("VIEWER__LEGACY_ALIAS", "true")]).await;
    app.anonymous().get(&format!("{link}/data")).await.is(200);
}

#[tokio::test]
#[ignore = "needs Chromium and Node.js; tests/full.sh runs it"]
async fn in_chromium() {
    let app = TestApp::new().await;
    let place = json!({"latitude": 48.8584, "longitude": 2.2945, "accuracy_meters": 12, "device_battery_percent": 64, "device_network": "4G"});
    let walk = async || {
        let recording = app
            .admin
            .record_with(json!({"client_label": "Walking home"}), json!({"media_type": "audio"}))
            .await;
        recording.upload(1, &vec![0; 1_400_000]).await.is(201);
        check_in(&recording, place.clone()).await;
        recording
    };
    let url = async |recording: &Recording| recording.link(json!({"live": true})).await.at("/url");
    let (quiet, closed) = (walk().await, walk().await);
    closed.complete(1).await.is(200);
    closed
        .add_stream(json!({"media_type": "audio", "label": "second try"}))
        .await
        .upload(1, &[0; 9000])
        .await
        .is(201);
    closed.close().await.is(200);
    app.wait(12 * MINUTE).await;
    let (active, empty) = (walk().await, app.admin.record().await);
    let hostile = app
        .admin
        .record_with(
            json!({"client_label": MARKUP}),
            json!({"media_type": "audio", "label": MARKUP}),
        )
        .await;
    let hostile = hostile.finish(&["x"]).await;
    check_in(&hostile, json!({"device_network": MARKUP, "latitude": 0, "longitude": 0})).await;
    app.wait(8 * SECOND).await;

    let origin = format!("http://{}", app.site.public);
    let scene = json!({
        "origin": origin, "session": app.admin.secret(), "markup": MARKUP,
        "hostile": hostile.link(json!({"label": MARKUP})).await.json(),
        "others": {
            "active": url(&active).await, "quiet": url(&quiet).await, "closed": url(&closed).await,
            "empty": url(&empty).await, "invalid": format!("{origin}/i/nothing"),
        },
    });
    run(node("viewer.mjs"), &scene.to_string()).await.succeeds();
}
