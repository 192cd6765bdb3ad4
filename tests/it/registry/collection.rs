//! Freeing what no image needs. [`TestApp::collect`] also holds each run against its dry run.

use std::fs;

use crate::support::*;

const GRACE: std::time::Duration = std::time::Duration::from_hours(2);

#[tokio::test]
async fn a_deleted_images_bytes_leave_the_disk_once_no_repository_needs_them() {
    let app = TestApp::new().await;
    let (docker, image) = (app.admin.docker().await, Image::new("shared layer"));
    for name in ["one/app", "one/copy", "two/app"] {
        docker.push_image(name, "v1", &image).await.is(201);
    }
    docker.on("one/app").await.delete_manifest("one/app", &image.digest()).await.is(202);
    app.wait(GRACE).await;
    docker.on("one/app").await.get_blob("one/app", &image.layer).await.is(200);
    assert_eq!(app.collect().await["blobs"], 0);
    docker.on("one/app").await.get_blob("one/app", &image.layer).await.is(404);
    docker.on("one/copy").await.pulls_whole("one/copy", "v1", &image).await;

    docker.on("one/copy").await.delete_manifest("one/copy", &image.digest()).await.is(202);
    app.admin.delete(&app.admin.repository_path("two/app").await).await.is(204);
    let report = app.collect().await;
    assert_eq!((&report["blobs"], &report["bytes"]), (&json!(2), &json!(14)));
    assert_eq!((app.home.files("blobs").len(), app.count("blobs").await), (0, 0));
    docker.push_image("one/app", "v1", &image).await.is(201);
}

#[tokio::test]
async fn with_no_retention_every_manifest_stays_with_all_that_it_needs() {
    let app = TestApp::new().await;
    let (docker, image) = (app.admin.docker().await, Image::new("untagged"));
    docker.push_image("app", &image.digest(), &image).await.is(201);
    let jwt = docker.on("app").await;
    jwt.put_blob("app", b"cache").await.is(201);
    let cache = json!({"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": [descriptor("x/layer", b"cache")]});
    jwt.put_manifest("app", "buildcache", &cache).await.is(201);
    let recording = app.admin.record().await;
    recording.upload(1, b"sound").await.is(201);

    app.wait(2 * GRACE).await;
    assert_eq!(app.collect().await["blobs"], 0);
    assert_eq!(app.home.files("blobs").len(), 4);
    docker.on("app").await.pulls_whole("app", &image.digest(), &image).await;
}

#[tokio::test]
async fn what_was_uploaded_mounted_or_probed_by_a_pusher_is_spared_for_a_while() {
    let app = TestApp::new().await;
    let (docker, reader) =
        (app.admin.docker().await, app.crew("reader", "reader").await.docker().await);
    let blobs =
        ["forgotten", "probed", "probed by a reader", "mounted", "again"].map(str::as_bytes);
    for blob in blobs {
        docker.on("app").await.put_blob("app", blob).await.is(201);
    }
    app.wait(GRACE - SECOND).await;
    assert_eq!(app.collect().await["blobs"], 0);

    let path = |blob| format!("/v2/app/blobs/{}", sha256(blob));
    docker.jwt("repository:app:pull").await.call("HEAD", &path(blobs[1])).await.is(200);
    reader.on("app").await.call("HEAD", &path(blobs[2])).await.is(200);
    let mount = format!("/v2/other/blobs/uploads/?from=app&mount={}", sha256(blobs[3]));
    docker
        .jwt("repository:app:pull+repository:other:push")
        .await
        .call("POST", &mount)
        .await
        .is(201);
    docker.on("app").await.put_blob("app", blobs[4]).await.is(201);
    app.wait(GRACE - SECOND).await;
    app.collect().await;
    assert_eq!(blobs.map(|blob| app.has_on_disk(blob)), [false, true, false, true, true]);
    app.wait(SECOND).await;
    assert_eq!(app.collect().await["blobs"], 3);
}

#[tokio::test]
async fn files_that_the_store_does_not_know_go_only_when_asked() {
    let app = TestApp::new().await;
    app.admin.docker().await.on("app").await.put_blob("app", b"stray").await.is(201);
    app.server
        .execute("DELETE FROM repository_blobs; DELETE FROM blobs; UPDATE namespaces SET used = 0")
        .await
        .unwrap();
    let note = app.home.files("blobs")[0].with_file_name("README");
    fs::write(&note, "someone's own").unwrap();
    let strays = async || app.admin.post("/admin/api/gc", json!({"strays": true})).await.json();
    assert_eq!(strays().await["blobs"], 0);
    app.wait(4 * GRACE).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!((&app.collect().await["strays"], app.has_on_disk(b"stray")), (&json!(1), true));
    assert_eq!(strays().await["bytes"], 5);
    assert_eq!(app.home.files("blobs"), [note]);
}

#[tokio::test]
async fn it_runs_by_itself_unless_told_never_to() {
    let mut app = TestApp::with(&[("REGISTRY__GC_INTERVAL", "never")]).await;
    app.admin.docker().await.on("app").await.put_blob("app", b"unused").await.is(201);
    for (interval, is_kept) in [("never", true), ("30d", true), ("3h", false)] {
        app = app.restart_with(&[("REGISTRY__GC_INTERVAL", interval)]).await;
        app.wait(7 * HOUR).await;
        app.server.run_jobs().await.unwrap();
        assert_eq!(app.has_on_disk(b"unused"), is_kept, "{interval}");
    }
    app.dashboard().await.open("/storage").await.saying("removed 1 blob of 6 B");
}

#[tokio::test]
async fn the_host_command_works_beside_a_server_which_then_forgets_what_went() {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    jwt.put_blob("app", b"unused").await.is(201);
    jwt.get_blob("app", b"unused").await.is(200);
    // The server's clock stands still, so the blob is as old to the command as the test is.
    assert!(app.home.purser("gc").await.succeeds().contains("removed nothing"));
    assert!(
        app.home
            .purser("gc --grace 1ms --dry-run")
            .await
            .succeeds()
            .contains("would remove 1 blob of 6 B")
    );
    let report = app.home.purser("gc --grace 0 --json").await.succeeds();
    assert_eq!(serde_json::from_str::<Value>(&report).unwrap()["bytes"], 6);
    app.wait(SECOND).await;
    jwt.get_blob("app", b"unused").await.fails(404, "BLOB_UNKNOWN");
}

#[tokio::test]
async fn a_file_that_cannot_be_deleted_holds_up_no_other() {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    for blob in [b"one", b"two"] {
        jwt.put_blob("app", blob).await.is(201);
    }
    let stuck = app.home.files("blobs").into_iter().min().unwrap();
    fs::remove_file(&stuck).unwrap();
    fs::create_dir(&stuck).unwrap();
    let output = app.home.purser("gc --grace 0").await.fails_saying("could not be deleted");
    assert!(output.stdout.contains("removed 1 blob of 3 B; 1 file could not"), "{output:?}");
}

#[tokio::test]
async fn a_probe_is_answered_when_the_store_cannot_be_written() {
    let app = TestApp::with(&[NO_BUCKET]).await;
    let docker = app.admin.docker().await;
    docker.push("app").await.is(201);
    app.wait(GRACE).await;
    let jwt = docker.on("app").await;
    app.server.execute("ALTER TABLE cache_epochs RENAME TO elsewhere").await.unwrap();
    jwt.call("HEAD", &format!("/v2/app/blobs/{}", sha256(b"app"))).await.is(200);
}
