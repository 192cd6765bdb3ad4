//! Bundles as the server makes them.

use std::fs;

use crate::support::*;

fn manifest(bundle: &Answer, path: &str) -> Value {
    serde_json::from_slice(&unzip(&bundle.body)[path]).unwrap()
}

#[tokio::test]
async fn a_streams_bundle_has_its_chunks_a_manifest_and_a_signature_over_that() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await.finish(&["one", "three"]).await;
    let bundle = app.admin.get(&recording.stream_path("/download")).await.is(200);
    assert_eq!(
        (bundle.header("content-type"), bundle.header("cache-control")),
        ("application/zip", "no-store")
    );
    let files = unzip(&bundle.body);
    assert!(files.keys().eq([
        "chunks/audio_000001.enc",
        "chunks/audio_000002.enc",
        "custody.jws",
        "manifest.json"
    ]));
    assert_eq!(files["chunks/audio_000002.enc"], b"three");

    let listed = manifest(&bundle, "manifest.json");
    let entry = json!({
        "chunk_index": 2, "media_type": "audio", "byte_size": 5, "sha256_hex": recording.facts(2, b"three")["sha256_hex"],
        "started_at": "2030-01-01T00:00:00Z", "ended_at": "2030-01-01T00:00:02Z", "received_at": app.server.time_in(Default::default()),
    });
    assert_eq!(
        (&listed["chunks"][1], &listed["total_bytes"], &listed["missing_chunks"]),
        (&entry, &json!(8), &json!([]))
    );
    assert_eq!(listed["encryption"], json!({"server_decrypts": false}));

    let keys: jsonwebtoken::jwk::JwkSet =
        serde_json::from_value(app.anonymous().get("/.well-known/jwks.json").await.json()).unwrap();
    let mut validation = jsonwebtoken::Validation::new(jsonwebtoken::Algorithm::ES256);
    validation.set_audience(&["purser:custody"]);
    validation.set_required_spec_claims(&["aud"]);
    let key = jsonwebtoken::DecodingKey::from_jwk(&keys.keys[0]).unwrap();
    let signed =
        jsonwebtoken::decode::<Value>(&files["custody.jws"], &key, &validation).unwrap().claims;
    assert_eq!(
        signed["manifests"],
        json!({"manifest.json": sha256(&files["manifest.json"]).replace("sha256:", "")})
    );
}

#[tokio::test]
async fn an_unfinished_stream_comes_only_as_partial_and_says_what_is_missing() {
    let app = TestApp::new().await;
    let cut_off = app.admin.record().await;
    for index in [6, 2, 3] {
        cut_off.upload(index, b"x").await.is(201);
    }
    app.admin
        .post(&cut_off.stream_path("/fail"), json!({"failure_reason": "battery"}))
        .await
        .is(200);
    for path in [cut_off.stream_path("/download"), cut_off.path("/download")] {
        app.admin.get(&path).await.fails(409, "stream_not_complete");
    }
    let partial = manifest(
        &app.admin.get(&cut_off.stream_path("/download?partial=True")).await,
        "manifest.json",
    );
    assert_eq!(
        (&partial["status"], &partial["missing_chunks"]),
        (&json!("failed"), &json!([1, 4, 5]))
    );

    let finished = cut_off.add_stream(json!({"media_type": "audio"})).await.finish(&["y"]).await;
    let whole = app.admin.get(&cut_off.path("/download")).await.is(200);
    assert_eq!(
        manifest(&whole, "manifest.json")["omitted_streams"][0]["stream_id"],
        cut_off.stream_id
    );
    assert_eq!(
        unzip(&whole.body)[&format!("streams/{}/chunks/audio_000001.enc", finished.stream_id)],
        b"y"
    );
    assert_eq!(
        (
            unzip(&whole.body).len(),
            unzip(&app.admin.get(&cut_off.path("/download?partial=true")).await.body).len()
        ),
        (4, 8)
    );
}

#[tokio::test]
async fn chunks_that_arrive_during_a_download_are_no_part_of_it() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    recording.upload(2, &vec![0; 32 << 20]).await.is(201);
    let download = app.admin.get(&recording.stream_path("/download?partial=true")).streamed().await;
    for index in [1, 3] {
        recording.upload(index, b"late").await.is(201);
    }
    assert!(unzip(&download.bytes().await.unwrap()).keys().eq([
        "chunks/audio_000002.enc",
        "custody.jws",
        "manifest.json"
    ]));
}

#[tokio::test]
async fn a_missing_or_damaged_file_fails_the_download() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await.finish(&["one", "two"]).await;
    let file = app.home.chunk_file(2);
    let paths = [recording.path("/download"), recording.stream_path("/chunks/2")];

    fs::write(&file, "TWO").unwrap();
    for path in &paths {
        assert!(app.admin.get(path).breaks_off().await);
    }
    fs::remove_file(&file).unwrap();
    for path in &paths {
        app.admin
            .get(path)
            .await
            .fails(409, "incident_bundle_inconsistent")
            .saying("chunk 2 of str_");
    }
}

#[tokio::test]
async fn no_digest_reaches_across_from_the_registry() {
    let app = TestApp::new().await;
    app.admin.record().await.finish(&["evidence"]).await;
    app.repository("app", "public").await;
    app.admin.docker().await.on("app").await.get_blob("app", b"evidence").await.is(404);
}

#[tokio::test]
async fn a_high_index_does_not_inflate_the_bundle() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    recording.upload(999_999, b"x").await.is(201);
    let bundle = app.admin.get(&recording.stream_path("/download?partial=true")).await.is(200);
    assert!(bundle.body.len() < 10_000);
    let listed = manifest(&bundle, "manifest.json");
    assert_eq!(listed["missing_chunk_count"], 999_998);
    assert_eq!(listed["missing_chunks"], (1..=1000).collect::<Value>());
}
