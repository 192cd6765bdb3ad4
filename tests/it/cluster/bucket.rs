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
async fn no_transaction_waits_for_the_bucket() {
    let mut home = shared_home(&[]).await;
    home.set(&[("DATABASE_URL", "")]);
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    let (jwt, recording) = (it.docker.on("app").await, it.admin.record().await);
    s3.set(Fault::SlowAt("HEAD /", HOUR));
    jwt.put_blob("app", b"layer").await.is(201);
    jwt.delete(&format!("/v2/app/blobs/{}", sha256(b"layer"))).await.is(202);

    // SQLite has one writer, so the check-in succeeds only if the collection is not holding it.
    s3.set(Fault::SlowAt("DELETE /", 5 * SECOND));
    let meanwhile = async {
        eventually("the removal", async || s3.requests().contains("DELETE /").then_some(())).await;
        it.admin.post(&recording.path("/checkins"), json!({})).await.is(201);
        assert_eq!(it.home.files("blobs/images").len(), 1);
        jwt.put_blob("app", b"layer").await.is(201);
    };
    tokio::join!(it.admin.post("/admin/api/gc", json!({})).into_future(), meanwhile).0.is(200);
    assert_eq!(jwt.get_blob("app", b"layer").await.is(200).text(), "layer");
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_host_command_that_waits_for_a_key_in_the_bucket_blocks_no_write() {
    let mut home = shared_home(&[]).await;
    home.set(&[("DATABASE_URL", "")]);
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    let recording = it.admin.record().await;
    for (command, key) in [("gc", "mac.key HTTP"), ("keys rotate", "encryption-2.key HTTP")] {
        let requests = || s3.requests().matches(key).count();
        let before = requests();
        s3.set(Fault::SlowAt(key, HOUR));
        let mut waiting = it.home.command(command).spawn().unwrap();
        eventually("the key's request", async || (requests() > before).then_some(())).await;
        it.admin.post(&recording.path("/checkins"), json!({})).await.is(201);
        assert!(waiting.try_wait().unwrap().is_none());
        waiting.kill().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_slow_link_is_not_a_timeout_and_a_silent_one_is() {
    let mut home = shared_home(&[("STORAGE__TIMEOUT", "2s")]).await;
    let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
    let it = Installation::at(home).await;
    let jwt = it.docker.on("app").await;
    s3.set(Fault::Throttled(200_000));
    jwt.put_blob("app", &noise(1 << 20)).await.is(201);
    s3.set(Fault::Silent);
    jwt.put_blob("app", &noise(100_000)).await.asks_to_retry("blob storage is failing");
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn checksum_and_encryption_settings_apply_with_static_keys() {
    for is_set in [false, true] {
        let mut home = shared_home(&[]).await;
        let s3 = Relay::before(&mut home, "STORAGE__ENDPOINT").await;
        if is_set {
            home.set(&[("STORAGE__CHECKSUM", "SHA256")]);
            home.environment.insert("AWS_SERVER_SIDE_ENCRYPTION".into(), "AES256".into());
        }
        home.purser("account add bot --robot --role admin").await.succeeds();
        for header in ["x-amz-checksum-sha256: ", "x-amz-server-side-encryption: AES256"] {
            assert_eq!(s3.requests().contains(header), is_set, "{header}");
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_backup_in_a_bucket_has_sealed_keys_and_can_be_updated_and_restored() {
    let mut backups = shared_home(&[]).await;
    let s3 = Relay::before(&mut backups, "STORAGE__ENDPOINT").await;
    let url = format!("{}/nightly", backups.setting("STORAGE__URL"));
    let names = [
        "STORAGE__ENDPOINT",
        "STORAGE__ACCESS_KEY_ID",
        "STORAGE__SECRET_ACCESS_KEY",
        "STORAGE__KEY_SECRET",
    ];
    let settings =
        [&Installation::SETTINGS[..], &names.map(|name| (name, backups.setting(name)))].concat();
    let mut it = Installation::at(Home::on_disk(&settings)).await;
    let restored_tags = async || {
        let home = Home::on_disk(&settings);
        home.purser(&format!("restore {url}")).await.succeeds();
        home.is_sound().await;
        home.start().await.0.count("tags").await.unwrap()
    };
    it.docker.push("first").await.is(201);
    let doomed = it.admin.record().await.finish(&["sound"]).await;
    it.home.purser(&format!("backup {url}")).await.succeeds();
    it.home.purser(&format!("backup {url}")).await.fails_saying("add --update");
    assert!(
        fs::read(backups.blobs().join("nightly/keys/signing.key"))
            .unwrap()
            .starts_with(b"purser sealed")
    );

    it.docker.push("second").await.is(201);
    doomed.delete().await.is(202);
    eventually("the purge", async || {
        it.admin.get(&doomed.path("/deletion")).await.text().contains(r#""deleted""#).then_some(())
    })
    .await;
    s3.set(Fault::SlowAt("nightly/purser.db", HOUR));
    let mut update = it.home.command(&format!("backup {url} --update")).spawn().unwrap();
    let uploads = || s3.requests().matches("nightly/purser.db HTTP").count();
    eventually("the database's upload", async || (uploads() > 1).then_some(())).await;
    update.kill().await.unwrap();
    s3.set(Fault::None);
    assert_eq!(restored_tags().await, 1);

    it.home.purser(&format!("backup {url} --update")).await.succeeds();
    assert_eq!((restored_tags().await, backups.files("blobs/nightly/blobs").len()), (2, 3));
    it.home.set(&[("STORAGE__KEY_SECRET", "")]);
    it.home.purser(&format!("backup {url}2")).await.fails_saying("storage.key_secret");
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
