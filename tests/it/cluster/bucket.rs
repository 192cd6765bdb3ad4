use std::fs;

use super::{KEY_SECRET, shared_home};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn errors_and_silence_are_retryable_and_lose_nothing() {
    let mut home = shared_home(&[("STORAGE__TIMEOUT", "2s")]).await;
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    it.docker.push("app").await.is(201);
    let (jwt, recording) = (it.docker.on("app").await, it.admin.record().await);
    recording.upload(1, b"first").await.is(201);
    let mut workload = Workload::start(&it).await;

    let faults = [
        Fault::Closed,
        Fault::Silent,
        Fault::Failing(500, "InternalError"),
        Fault::Failing(403, "SignatureDoesNotMatch"),
    ];
    for (index, fault) in (2..).zip(faults) {
        workload.goes_on().await;
        let (upload, layer) =
            (jwt.start_upload("app").await, format!("begun, and ended after {fault:?}"));
        jwt.call("PATCH", &upload).body("begun").await.is(202);
        let close = || {
            jwt.call("PUT", &format!("{upload}?digest={}", sha256(layer.as_bytes())))
                .body(layer.replace("begun", ""))
        };

        s3.set(fault);
        jwt.call("PATCH", &upload).body("lost").await.asks_to_retry("blob storage is failing");
        let refused = [
            close(),
            jwt.get(&format!("/v2/app/blobs/{}", sha256(b"app"))),
            recording.upload(index, b"more"),
            it.admin.get(&recording.stream_path("/chunks/1")),
        ];
        for answer in futures_util::future::join_all(refused.map(Call::into_future)).await {
            answer.asks_to_retry("blob storage is failing");
        }
        jwt.manifest("app", "latest").await.is(200);
        it.admin.post(&recording.path("/checkins"), json!({})).await.is(201);

        s3.set(Fault::None);
        close().await.is(201);
        recording.upload(index, b"more").await.is(201);
    }
    workload.goes_on().await;
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    it.home.is_sound().await;
    assert!(
        it.server.log().contains("SignatureDoesNotMatch")
            && !it.server.log().contains("Credential=")
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_large_object_may_take_longer_to_be_joined_but_not_for_ever() {
    let mut home = shared_home(&[("STORAGE__TIMEOUT", "4s")]).await;
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    let (jwt, layer) = (it.docker.on("app").await, vec![7; 80 << 20]);

    s3.set(Fault::SlowAt("<CompleteMultipartUpload", 60 * MINUTE));
    jwt.put_blob("app", &layer[..9 << 20]).await.asks_to_retry("blob storage is failing");
    s3.set(Fault::SlowAt("<CompleteMultipartUpload", 5 * SECOND));
    jwt.put_blob("app", &layer).await.is(201);
    it.home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn only_the_download_of_a_layer_is_redirected() {
    let it = Installation::at(shared_home(&[("STORAGE__REDIRECT", "true")]).await).await;
    it.docker.push("app").await.is(201);
    let (jwt, path) = (it.docker.on("app").await, format!("/v2/app/blobs/{}", sha256(b"app")));
    let detour: url::Url = jwt.get(&path).await.is(307).header("location").parse().unwrap();
    let s3 = detour.socket_addrs(|| None).unwrap()[0];
    let fetch = async |rest: &str| it.server.site.anonymous().call_on(s3, "GET", rest).await;
    let signed = format!("{}?{}", detour.path(), detour.query().unwrap());
    assert_eq!(fetch(&signed).await.is(200).text(), "app");
    fetch(detour.path()).await.is(403);
    fetch(&signed.replace(detour.path().split_once("/images").unwrap().1, "/../keys/mac.key"))
        .await
        .is(403);

    jwt.call("HEAD", &path).await.is(200);
    jwt.get(&path).header("range", "bytes=0-0,2-2").await.is(206);
    it.server.site.anonymous().get(&path).await.is(401);
    let recording = it.admin.record().await.finish(&["sound"]).await;
    for rest in ["/chunks/1", "/download"] {
        it.admin.get(&recording.stream_path(rest)).await.is(200);
    }
    assert!(!it.server.log().contains("X-Amz"));
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn the_keys_in_the_bucket_are_sealed_and_their_secret_can_change() {
    let atproto = [("ATPROTO__ENABLED", "true"), ("ATPROTO__PLC_URL", "https://127.0.0.1:9")];
    let mut home = shared_home(&[("STORAGE__KEY_SECRET", ""), atproto[0], atproto[1]]).await;
    assert!(home.serve("--init").await.log().contains("set storage.key_secret"));
    let signing = home.blobs().join("keys/signing.key");
    let is_plain = || String::from_utf8_lossy(&fs::read(&signing).unwrap()).contains("PRIVATE KEY");
    assert!(is_plain());

    home.set(&[("ATPROTO__ENABLED", "false")]);
    let next = KEY_SECRET.to_uppercase();
    for (secret, opens) in [
        (KEY_SECRET, true),
        ("", false),
        (&next, false),
        (&format!("{next}\n{KEY_SECRET}"), true),
        (&next, true),
    ] {
        home.set(&[("STORAGE__KEY_SECRET", secret)]);
        let output = home.purser("audit verify").await;
        assert!(
            output.success == opens && (opens || output.stderr.contains("storage.key_secret")),
            "{output:?}"
        );
        assert!(!is_plain());
    }
    home.purser("backup saved").await.succeeds();
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn wrong_settings_are_named_at_the_start_and_a_prefix_is_kept_to() {
    let home = shared_home(&[]).await;
    for (setting, value, words) in [
        ("STORAGE__URL", "s3://no-such-bucket", "NoSuchBucket"),
        ("STORAGE__URL", "s3://127.0.0.1:9/bucket", "goes in storage.endpoint"),
        ("STORAGE__SECRET_ACCESS_KEY", "hunter2", "SignatureDoesNotMatch"),
        ("STORAGE__SECRET_ACCESS_KEY", "", "or storage.use_role"),
    ] {
        let mut node = home.another_node();
        node.set(&[(setting, value)]);
        assert!(
            !node
                .purser("account add bot --robot --role admin")
                .await
                .fails_saying(words)
                .stderr
                .contains("hunter2")
        );
    }

    let mut node = home.another_node();
    node.set(&[("STORAGE__URL", &format!("{}/one/two/", home.setting("STORAGE__URL")))]);
    for (own, amazons) in [
        ("ENDPOINT", "ENDPOINT_URL"),
        ("ACCESS_KEY_ID", "ACCESS_KEY_ID"),
        ("SECRET_ACCESS_KEY", "SECRET_ACCESS_KEY"),
    ] {
        let value = node.environment.remove(&format!("PURSER_STORAGE__{own}")).unwrap();
        node.environment.insert(format!("AWS_{amazons}"), value);
    }
    let it = Installation::at(node).await;
    it.docker.push("app").await.is(201);
    it.admin.record().await.finish(&["sound"]).await;
    assert!(!it.home.purser("fsck").await.stderr.contains("no database record"));
    assert!(home.files("blobs").len() > 5 && home.files("blobs") == home.files("blobs/one/two"));
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_collection_keeps_its_lock_for_as_long_as_the_bucket_takes() {
    let mut home = shared_home(&[("STORAGE__TIMEOUT", "1min")]).await;
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    let jwt = it.docker.on("app").await;
    jwt.put_blob("app", b"layer").await.is(201);
    jwt.delete(&format!("/v2/app/blobs/{}", sha256(b"layer"))).await.is(202);
    s3.set(Fault::Silent);
    let locks = format!(
        "psql '{}' -Atc \"SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid)
             WHERE locktype = 'advisory' AND datname = current_database() AND xact_start < now() - interval '22s'\"",
        it.home.setting("DATABASE_URL")
    );
    let (collected, held) =
        tokio::join!(it.admin.post("/admin/api/gc", json!({})).into_future(), async {
            tokio::time::sleep(27 * SECOND).await;
            let held = it.home.sh(&locks).await.succeeds();
            s3.set(Fault::None);
            held
        });
    assert_eq!((held.trim(), collected.status), ("1", 200));
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_pods_role_is_taken_only_when_that_is_asked_for() {
    let mut home = shared_home(&[("STORAGE__SECRET_ACCESS_KEY", "")]).await;
    let role = json!({"AccessKeyId": "purser", "SecretAccessKey": "only-for-tests", "Token": "of the role", "Expiration": "2100-01-01T00:00:00Z"});
    let agent = gate::serve(axum::Router::new().fallback(async move || role.to_string())).await;
    let (url, token) = (format!("http://{}/", agent.public), home.write("token", "of the pod"));
    for (name, value) in [
        ("CONTAINER_CREDENTIALS_FULL_URI", &url),
        ("METADATA_ENDPOINT", &url),
        ("CONTAINER_AUTHORIZATION_TOKEN_FILE", &token),
    ] {
        home.environment.insert(format!("AWS_{name}"), value.clone());
    }
    home.purser("config check").await.fails_saying("or storage.use_role");
    home.set(&[("STORAGE__USE_ROLE", "true")]);
    Installation::at(home).await.docker.push("app").await.is(201);
}
