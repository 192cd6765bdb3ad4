//! Incidents, streams and chunks, as their owner uses them.

use crate::support::*;

async fn start(settings: &[(&str, &str)]) -> (TestApp, Recording) {
    let app = TestApp::with(settings).await;
    let recording = app.admin.record().await;
    (app, recording)
}

#[tokio::test]
async fn an_incident_shows_its_labels_and_keeps_its_notes_apart() {
    let app = TestApp::new().await;
    let incident = json!({"client_label": "phone", "notes": "line one\nline two", "incident_mode": "Emergency"});
    let recording =
        app.admin.record_with(incident, json!({"media_type": "video", "label": "front"})).await;
    app.wait(SECOND).await;
    let newer = app.admin.record().await;

    let (read, listed) =
        (app.admin.get(&recording.path("")).await, app.admin.get("/v1/incidents").await);
    assert_eq!(
        (read.at("/incident/incident_mode"), read.at("/streams/0/label")),
        ("emergency".into(), "front".into())
    );
    assert_eq!(listed.each("incidents", "id"), [&*newer.incident_id, &recording.incident_id]);
    assert!(!read.text().contains("line one") && !listed.text().contains("line one"));
    assert_eq!(app.admin.get(&recording.path("/notes")).await.at("/notes"), "line one\nline two");

    let cursor = app.admin.get("/v1/incidents?limit=1").await.at("/next_cursor");
    assert_eq!(
        app.admin.get(&format!("/v1/incidents?cursor={cursor}")).await.each("incidents", "id"),
        [recording.incident_id]
    );
    app.admin.post("/v1/incidents", json!({"incident_mode": "panic"})).await.is(400);
}

#[tokio::test]
async fn chunks_arrive_in_any_order_and_complete_needs_them_all() {
    let (app, recording) = start(&[]).await;
    let mut facts = recording.facts(3, b"three");
    facts["original_filename"] = json!(r"C:\Users\me\..\third.enc");
    facts["sha256_hex"] = json!(facts["sha256_hex"].as_str().unwrap().to_uppercase());
    let third = recording.send(&facts, b"three").await.is(201);
    assert_eq!(
        (third.at("/original_filename"), &third.json()["byte_size"]),
        ("third.enc".into(), &json!(5))
    );
    recording.upload(1, b"one").await.is(201);
    for count in [1, 2, 3] {
        recording.complete(count).await.fails(409, "stream_chunks_incomplete");
    }
    recording.upload(2, b"two").await.is(201);
    assert_eq!(recording.complete(3).await.is(200).at("/stream/status"), "complete");

    assert_eq!(
        app.admin.get(&recording.path("/chunks")).await.each("chunks", "chunk_index"),
        [1, 2, 3]
    );
    assert_eq!(app.admin.get(&recording.stream_path("/chunks/2")).await.body, "two");
    app.admin.get(&recording.stream_path("/chunks/4")).await.is(404);
    recording.upload(4, b"four").await.fails(409, "stream_not_open");
    recording.complete(3).await.fails(409, "stream_not_open");
}

#[tokio::test]
async fn a_retry_with_its_key_is_replayed_even_after_the_close() {
    let (app, recording) = start(&[]).await;
    let keyed = |key, index, bytes| recording.upload(index, bytes).header("idempotency-key", key);
    let first = keyed("first", 1, b"one").await.is(201);
    recording.upload(1, b"one").await.fails(409, "duplicate_chunk");
    keyed("second", 1, b"other").await.fails(409, "duplicate_chunk");
    keyed("first", 1, b"other").await.fails(409, "idempotency_conflict");
    keyed("first", 2, b"one").await.fails(409, "idempotency_conflict");
    keyed("with space", 2, b"two").await.is(400);

    assert_eq!(recording.close().await.is(200).at("/status"), "closed");
    let again = keyed("first", 1, b"one").await.is(200);
    assert_eq!((again.header("idempotency-replayed"), &again.body), ("true", &first.body));
    recording.upload(2, b"two").await.fails(409, "incident_closed");
    app.admin
        .post(&recording.path("/streams"), json!({"media_type": "audio"}))
        .await
        .fails(409, "incident_closed");
    app.admin.post(&recording.path("/checkins"), json!({})).await.fails(409, "incident_closed");
    assert_eq!(
        (app.evidence_files(), app.admin.get(&recording.stream_path("/chunks/1")).await.text()),
        (1, "one".into())
    );
}

#[tokio::test]
async fn a_wrong_hash_keeps_nothing_not_even_the_key() {
    let (app, recording) = start(&[]).await;
    let wrong =
        recording.send(&recording.facts(1, b"meant"), b"sent").header("idempotency-key", "k");
    wrong.await.fails(400, "hash_mismatch");
    assert_eq!(app.evidence_files(), 0);
    recording.upload(1, b"meant").header("idempotency-key", "k").await.is(201);
}

#[tokio::test]
async fn a_bad_upload_names_its_fault_and_leaves_nothing() {
    let (app, recording) = start(&[("EVIDENCE__MAX_CHUNK_SIZE", "4MiB")]).await;
    let elsewhere = app.admin.record().await;
    for (field, value, status, words) in [
        ("chunk_index", json!(0), 400, "chunk_index: must be from 1"),
        ("chunk_index", json!("1e3"), 400, "chunk_index: "),
        ("media_type", json!("video"), 400, "the stream is audio"),
        ("ended_at", json!("2001-01-01T00:00:00Z"), 400, "before started_at"),
        ("sha256_hex", json!("abc"), 400, "sha256_hex: "),
        ("original_filename", json!("x".repeat(5000)), 400, "4 KiB"),
        ("chunk_indx", json!(1), 400, "unknown field `chunk_indx`"),
        ("file", json!("again"), 400, "one file"),
        ("stream_id", json!(elsewhere.stream_id), 404, "no such stream"),
    ] {
        let mut facts = recording.facts(1, b"x");
        facts[field] = value;
        recording.send(&facts, b"x").await.is(status).saying(words);
    }
    recording.upload(1, &vec![0; (4 << 20) + 1]).await.fails(413, "body_too_large");

    let raw = |body: Vec<u8>| {
        app.admin
            .call("POST", &recording.path("/chunks"))
            .header("content-type", MULTIPART)
            .body(body)
    };
    let whole = form(&recording.facts(1, b"x"), b"x");
    raw(whole[..whole.len() - 20].to_vec()).await.fails(400, "invalid_multipart");
    raw(vec![b'x'; 4 << 20]).await.fails(400, "invalid_multipart").saying("no boundary");
    app.admin.post(&recording.path("/chunks"), json!({})).await.fails(400, "invalid_multipart");
    let mut cut =
        app.admin.begin_with("POST", &recording.path("/chunks"), whole.len(), MULTIPART).await;
    cut.send(&whole[..whole.len() - 20]).await;
    cut.cut().await;

    assert_eq!((app.evidence_files(), app.count("chunks").await), (0, 0));
    recording.upload(1, &vec![0; 4 << 20]).await.is(201);
}

#[tokio::test]
async fn reconciling_names_the_fields_that_differ_and_not_their_values() {
    let (app, recording) = start(&[]).await;
    recording.upload(1, b"one").await.is(201);
    let reconcile = |index, bytes: &[u8]| {
        let mut facts = recording.facts(index, bytes);
        facts["byte_size"] = json!(bytes.len());
        app.admin.post(&recording.path("/chunks/reconcile"), facts)
    };
    assert_eq!(reconcile(1, b"one").await.is(200).at("/reconciliation/status"), "matched");
    let conflict = reconcile(1, b"other").await.fails(409, "duplicate_chunk_conflict");
    assert_eq!(
        conflict.json()["reconciliation"]["mismatched_fields"],
        json!(["byte_size", "sha256_hex"])
    );
    assert!(!conflict.text().contains(&sha256(b"one").replace("sha256:", "")));
    reconcile(2, b"two").await.is(404);
}

#[tokio::test]
async fn the_quota_is_for_the_account_and_a_deletion_frees_it() {
    let (app, first) = start(&[("EVIDENCE__ACCOUNT_QUOTA", "10B")]).await;
    let second = app.admin.record().await;
    first.upload(1, b"123456").await.is(201);
    second.upload(1, b"12345").await.fails(409, "quota_exceeded");
    app.user("other").await.record().await.upload(1, b"1234567890").await.is(201);
    assert_eq!(app.evidence_files(), 2);

    first.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    let third = app.admin.record().await;
    let (a, b) = tokio::join!(second.upload(1, b"123456"), third.upload(1, b"123456"));
    assert_eq!(a.status + b.status, 201 + 409);
}

#[tokio::test]
async fn one_account_cannot_fill_the_staging_area_for_the_others() {
    let (app, recording) =
        start(&[("EVIDENCE__MAX_CHUNK_SIZE", "1kB"), ("EVIDENCE__MAX_STAGED_SIZE", "4kB")]).await;
    let whole = form(&recording.facts(1, &[0; 900]), &[0; 900]);
    let mut held =
        app.admin.begin_with("POST", &recording.path("/chunks"), whole.len(), MULTIPART).await;
    let (most, rest) = whole.split_at(whole.len() - 20);
    held.send(most).await;
    let is_staged =
        || app.home.files("blobs").iter().any(|file| file.metadata().unwrap().len() == 900);
    eventually("the bytes to be staged", async || is_staged().then_some(())).await;

    recording.upload(2, &[0; 900]).await.fails(503, "unavailable");
    app.user("other").await.record().await.upload(1, &[0; 900]).await.is(201);
    held.send(rest).await;
    assert!(held.rest().await.starts_with("HTTP/1.1 201"));
    recording.upload(2, &[0; 900]).await.is(201);
}

#[tokio::test]
async fn what_a_killed_server_was_receiving_is_swept_at_its_next_start() {
    let (app, recording) = start(&[]).await;
    let mut doomed = app.home.serve("").await;
    let mut held = app
        .admin
        .at(&doomed.site)
        .begin_with("POST", &recording.path("/chunks"), 9999, MULTIPART)
        .await;
    held.send(&form(&json!({}), &[0; 900])[..900]).await;
    let is_staged =
        || app.home.files("blobs").iter().any(|file| file.metadata().unwrap().len() > 0);
    eventually("the bytes to be staged", async || is_staged().then_some(())).await;

    let app = app.restart_with(&[]).await;
    assert_eq!(app.evidence_files(), 1, "another process is still using it");
    doomed.kill().await;
    assert_eq!(app.restart_with(&[]).await.evidence_files(), 0);
}

#[tokio::test]
async fn a_check_in_must_be_a_place_on_earth() {
    let (app, recording) = start(&[]).await;
    let check_in = |fields| app.admin.post(&recording.path("/checkins"), fields);
    check_in(json!({"latitude": -37, "longitude": 145.25, "device_battery_percent": 81.6}))
        .await
        .is(201);
    check_in(json!({"device_network": "wifi"})).await.is(201);
    for bad in [
        json!({"latitude": 91, "longitude": 0}),
        json!({"latitude": 1}),
        json!({"device_battery_percent": 101}),
    ] {
        check_in(bad).await.is(400);
    }
    let listed = app.admin.get(&recording.path("/checkins")).await;
    assert_eq!(listed.each("checkins", "longitude"), [Value::Null, json!(145.25)]);
    assert_eq!(listed.json()["checkins"][1]["device_battery_percent"], 82);
}

#[tokio::test]
async fn a_form_is_read_wherever_the_network_splits_it() {
    let (app, recording) = start(&[]).await;
    let content = b"a\r\n--cut-her\r\n-";
    for (index, size) in (1..).zip([1, 2, 5, 11, 64, 300, 10_000]) {
        let parts: Vec<_> = form(&recording.facts(index, content), content)
            .chunks(size)
            .map(<[u8]>::to_vec)
            .collect();
        let body = reqwest::Body::wrap_stream(futures_util::stream::iter(
            parts.into_iter().map(Ok::<_, std::io::Error>),
        ));
        app.admin
            .call("POST", &recording.path("/chunks"))
            .header("content-type", MULTIPART)
            .body(body)
            .await
            .is(201);
    }
}
