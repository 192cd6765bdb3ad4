//! Large changes are made in many short transactions, between which urgent writes run.

use std::cell::Cell;

use crate::support::*;

/// Foreign layers need no upload.
fn image_with_layers(count: usize) -> Image {
    let mut image = Image::new("wide");
    let layer = |number: usize| {
        let mut layer = descriptor("application/octet-stream", &number.to_be_bytes());
        layer["urls"] = json!(["https://example.com"]);
        layer
    };
    image.manifest["layers"] = (0..count).map(layer).collect();
    image
}

/// Runs `work`, and counts `table` each time that an urgent write holds the repository's lock.
async fn counts_during(app: &TestApp, table: &str, work: impl Future<Output = ()>) -> Vec<i64> {
    let (is_done, mut counts) = (Cell::new(false), Vec::new());
    let watching = async {
        while !is_done.get() {
            let _lock = app.server.lock("repository app").await.unwrap();
            counts.push(app.count(table).await);
        }
    };
    tokio::join!(watching, async {
        work.await;
        is_done.set(true);
    });
    counts.dedup();
    counts
}

#[tokio::test]
async fn a_large_manifest_is_pushed_and_deleted_in_batches() {
    let app = TestApp::new().await;
    let (jwt, image) = (app.admin.docker().await.on("app").await, image_with_layers(9999));
    jwt.put_blob("app", &image.config).await.is(201);
    let push = async { drop(jwt.put_manifest("app", "v1", &image.manifest).await.is(201)) };
    assert!(counts_during(&app, "manifest_references", push).await.len() > 5);
    assert_eq!(app.count("manifest_references").await, 10_000);
    assert_eq!(jwt.manifest("app", "v1").await.is(200).text(), image.manifest.to_string());
    jwt.put_manifest("app", "v2", &image.manifest).await.is(201);
    app.check_usage().await;

    let delete = async { drop(jwt.delete_manifest("app", &image.digest()).await.is(202)) };
    assert!(counts_during(&app, "manifest_references", delete).await.len() > 5);
    assert_eq!(app.count("manifests").await + app.count("tags").await, 0);
    app.check_usage().await;
}

#[tokio::test]
async fn a_large_manifest_that_is_refused_or_interrupted_never_appears() {
    let app = TestApp::new().await;
    let (jwt, mut image) = (app.admin.docker().await.on("app").await, image_with_layers(2000));
    jwt.put_blob("app", &image.config).await.is(201);
    image.manifest["layers"][1999] = descriptor("application/octet-stream", b"absent");
    jwt.put_manifest("app", "v1", &image.manifest).await.fails(400, "MANIFEST_BLOB_UNKNOWN");
    assert_eq!(app.count("manifests").await, 0);

    // This is what a crash between two batches leaves.
    jwt.put_blob("app", b"absent").await.is(201);
    jwt.put_manifest("app", &image.digest(), &image.manifest).await.is(201);
    let crash = "UPDATE namespaces SET used = used - (SELECT length(content) FROM manifests) WHERE name = 'app';
                 UPDATE manifests SET content = substr(content, 1, 0)";
    app.server.execute(crash).await.unwrap();
    jwt.manifest("app", &image.digest()).await.is(404);
    jwt.put_manifest("app", "all", &index_over(&[&image.manifest]))
        .await
        .fails(400, "MANIFEST_BLOB_UNKNOWN");
    app.wait(3 * HOUR).await;
    app.admin.post("/admin/api/gc", json!({})).await.is(200);
    assert_eq!(app.count("manifests").await + app.count("blobs").await, 0);
    app.check_usage().await;
}

#[tokio::test]
async fn a_large_manifest_is_refused_if_a_blob_is_deleted_between_its_batches() {
    let app = TestApp::new().await;
    let (jwt, image) = (app.admin.docker().await.on("app").await, image_with_layers(9999));
    jwt.put_blob("app", &image.config).await.is(201);
    let deleting = async {
        while app.count("manifest_references").await == 0 {}
        app.server.execute("DELETE FROM repository_blobs").await.unwrap();
    };
    let (pushed, ()) = tokio::join!(jwt.put_manifest("app", "v1", &image.manifest), deleting);
    pushed.asks_to_retry("deleted during the push");
    assert_eq!(app.count("manifests").await, 0);
}

#[tokio::test]
async fn retention_removes_a_large_manifest_with_its_references() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    docker.push_image("app", "old", &image_with_layers(2000)).await.is(201);
    app.wait(HOUR).await;
    docker.push("app").await.is(201);
    app.change_repository("app", json!({"retention": {"keep_last": 1}})).await.is(200);
    app.wait(3 * HOUR).await;
    assert_eq!(app.collect().await["manifests"], 1);
    assert_eq!((app.count("manifests").await, app.count("manifest_references").await), (1, 2));
}

#[tokio::test]
async fn a_large_repository_disappears_at_once_and_is_purged_in_batches() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    docker.push_image("team/app", "wide", &image_with_layers(1200)).await.is(201);
    docker.push("team/other").await.is(201);
    let fill = "INSERT INTO blobs (digest, size, created_at) SELECT needs, 7, 0 FROM manifest_references WHERE true
                    ON CONFLICT DO NOTHING;
                INSERT INTO repository_blobs (repository_id, digest, linked_at, namespace)
                    SELECT repository_id, needs, 0, 'team' FROM manifest_references WHERE true ON CONFLICT DO NOTHING;
                INSERT INTO manifests (repository_id, digest, media_type, created_at, content)
                    SELECT repository_id, link.digest, '', 0, (SELECT content FROM manifests ORDER BY length(content) LIMIT 1)
                    FROM repository_blobs link JOIN blobs USING (digest) WHERE size = 7;
                UPDATE namespaces SET used = (SELECT sum(size) FROM blobs) + (SELECT sum(length(content)) FROM manifests)
                    WHERE name = 'team'";
    app.server.execute(fill).await.unwrap();
    app.check_usage().await;

    let path = app.admin.repository_path("team/app").await;
    app.admin.delete(&path).await.is(204);
    assert!(app.count("manifest_references").await > 600 && app.count("manifests").await > 1200);
    app.admin.get(&path).await.is(404);
    app.admin.delete(&path).await.is(404);
    docker.on("team/app").await.manifest("team/app", "wide").await.is(404);
    assert_eq!(
        app.admin.get("/v1/repositories").await.each("repositories", "name"),
        ["team/other"]
    );
    docker.push("team/app").await.is(201);
    app.check_usage().await;

    app.server.run_jobs().await.unwrap();
    assert_eq!((app.count("repositories").await, app.count("manifests").await), (2, 2));
    app.check_usage().await;
    for name in ["team/app", "team/other"] {
        docker.on(name).await.pulls_whole(name, "latest", &Image::new(name)).await;
    }
}

#[tokio::test]
async fn a_collection_leaves_a_repository_that_is_deleted_meanwhile_to_its_purge() {
    let app = TestApp::new().await;
    app.admin.docker().await.push_image("app", "wide", &image_with_layers(5000)).await.is(201);
    let unreferenced = "INSERT INTO blobs (digest, size, created_at) SELECT needs, 0, 0 FROM manifest_references WHERE true
                            ON CONFLICT DO NOTHING;
                        INSERT INTO repository_blobs (repository_id, digest, linked_at, namespace)
                            SELECT repository_id, needs, 0, 'app' FROM manifest_references WHERE true ON CONFLICT DO NOTHING;
                        DELETE FROM manifest_references";
    app.server.execute(unreferenced).await.unwrap();
    let path = app.admin.repository_path("app").await;
    let deleting = async {
        while app.count("repository_blobs").await > 5000 {}
        app.admin.delete(&path).await.is(204);
        app.count("repository_blobs").await
    };
    let (collected, left) =
        tokio::join!(app.admin.post("/admin/api/gc", json!({})).into_future(), deleting);
    collected.is(200);
    assert!(left > 0 && app.count("repository_blobs").await == left);
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("repository_blobs").await, 0);
    app.check_usage().await;
}
