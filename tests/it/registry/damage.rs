//! Once a missing or damaged layer has been found, the next push repairs it.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

fn file_of(app: &TestApp, blob: &[u8]) -> PathBuf {
    app.home.files("blobs/images").into_iter().find(|it| fs::read(it).unwrap() == blob).unwrap()
}

async fn probe(by: &Caller, path: &str) -> u16 {
    by.call("HEAD", &format!("/v2/app/{path}")).await.status
}

#[tokio::test]
async fn a_pusher_is_told_that_a_damaged_layer_is_missing_until_it_is_pushed_again() {
    let app = TestApp::new().await;
    let (docker, image) = (app.admin.docker().await, Image::new("a layer"));
    docker.push_image("app", "one", &image).await.is(201);
    let (pusher, reader) =
        (docker.on("app").await, app.crew("reader", "reader").await.docker().await.on("app").await);
    pusher.put_manifest("app", "all", &index_over(&[&image.manifest])).await.is(201);
    docker.push_image("app", "other", &Image::new("other")).await.is(201);
    let (file, layer) = (file_of(&app, &image.layer), format!("blobs/{}", sha256(&image.layer)));
    let mount = format!("/v2/copy/blobs/uploads/?mount={}&from=app", sha256(&image.layer));
    let mounter = docker.jwt("repository:copy:push+repository:app:pull").await;

    for damage in [None, Some("a la"), Some("A LAYER")] {
        damage.map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes)).unwrap();
        assert_eq!(probe(&pusher, &layer).await, 200);
        match damage {
            Some("A LAYER") => {
                drop(app.home.purser("fsck").await.fails_saying("push its image again"))
            }
            _ => drop(reader.get_blob("app", &image.layer).await.is(500).saying("push it again")),
        }
        app.wait(SECOND).await;
        for path in [&layer, "manifests/one", "manifests/all"] {
            assert_eq!(
                [probe(&pusher, path).await, probe(&reader, path).await],
                [404, 200],
                "{path}"
            );
        }
        assert_eq!(probe(&pusher, "manifests/other").await, 200);
        mounter.call("POST", &mount).await.is(202);
        assert_eq!(app.problems().await, ["blobs_damaged"]);

        pusher.put_blob("app", &image.layer).await.is(201);
        assert_eq!([probe(&pusher, &layer).await, probe(&pusher, "manifests/all").await], [200; 2]);
        reader.pulls_whole("app", "one", &image).await;
        assert!(app.problems().await.is_empty());
    }
    app.home.is_sound().await;
}

#[tokio::test]
async fn a_missing_config_does_not_hide_the_tags_and_fsck_notices_when_it_is_restored() {
    let app = TestApp::new().await;
    app.repository("app", "hold").await;
    let (file, tags) =
        (file_of(&app, b"{}"), format!("{}/tags", app.admin.repository_path("app").await));
    fs::remove_file(&file).unwrap();
    app.admin.get(&tags).await.is(200).saying("latest");
    assert_eq!(app.problems().await, ["blobs_damaged"]);

    fs::write(file, "{}").unwrap();
    app.home.purser("fsck --quick").await.succeeds();
    assert_eq!(app.problems().await, ["blobs_damaged"]);
    app.home.purser("fsck").await.succeeds();
    assert!(app.problems().await.is_empty());
}
