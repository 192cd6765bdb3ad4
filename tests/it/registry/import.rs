//! `purser import`. Folders written by the real distribution and skopeo are in `real_clients`.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::support::*;

const REGISTRY: &str = "old/docker/registry/v2";

fn write(app: &TestApp, path: &str, content: impl AsRef<[u8]>) -> PathBuf {
    let path = app.home.dir.path().join(path);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, content).unwrap();
    path
}

fn in_registry(blob: &[u8]) -> String {
    let hex = sha256(blob).replace("sha256:", "");
    format!("{REGISTRY}/blobs/sha256/{hex:.2}/{hex}/data")
}

fn in_layout(blob: &[u8]) -> String {
    format!("layout/blobs/{}", sha256(blob).replace(':', "/"))
}

fn write_image(app: &TestApp, place: fn(&[u8]) -> String, image: &Image) {
    for blob in [&image.config, &image.layer, image.manifest.to_string().as_bytes()] {
        write(app, &place(blob), blob);
    }
}

/// As distribution stores a manifest, with a tag that was pushed `age` ago.
fn add(app: &TestApp, name: &str, manifest: &Value, tag: Option<(&str, Duration)>) {
    let (digest, folder) =
        (digest_of(manifest), format!("{REGISTRY}/repositories/{name}/_manifests"));
    write(app, &in_registry(manifest.to_string().as_bytes()), manifest.to_string());
    write(app, &format!("{folder}/revisions/{}/link", digest.replace(':', "/")), &digest);
    if let Some((tag, age)) = tag {
        let link =
            write(app, &format!("{folder}/tags/{tag}/current/link"), format!("{digest}\r\n"));
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(app.now());
        fs::File::open(link).unwrap().set_modified(now - age).unwrap();
    }
}

fn add_image(app: &TestApp, name: &str, tag: &str, age: Duration) -> Image {
    let image = Image::new(tag);
    write_image(app, in_registry, &image);
    add(app, name, &image.manifest, Some((tag, age)));
    image
}

async fn reader(app: &TestApp, name: &str) -> Caller {
    app.wait(SECOND).await;
    app.admin.docker().await.on(name).await
}

#[tokio::test]
async fn a_registrys_folder_comes_over_with_its_digests_and_the_ages_of_its_tags() {
    let app = TestApp::with(&[("REGISTRY__NAMESPACE_QUOTA", "1")]).await;
    let (old, new) =
        (add_image(&app, "team/api", "z-old", 9 * DAY), add_image(&app, "team/api", "new", HOUR));
    add(&app, "team/api", &index_over(&[&new.manifest]), Some(("multi", DAY)));
    let mut untagged = Image::about(&old.manifest, "application/spdx+json");
    untagged.manifest.as_object_mut().unwrap().remove("mediaType");
    write_image(&app, in_registry, &untagged);
    add(&app, "team/api", &untagged.manifest, None);
    add_image(&app, "team/api/nested", "new", HOUR);
    write(&app, &format!("{REGISTRY}/repositories/.DS_Store"), "");

    let output = app.home.purser("import old --visibility private").await;
    assert!(
        output.stderr.contains("team is over its quota")
            && output.stderr.contains("has the name: team")
    );
    let said = output.succeeds();
    assert!(
        said.contains("team/api: 3 tags, 4 manifests")
            && said.contains("nested: 1 tag, 1 manifest, 0 B"),
        "{said}"
    );
    let jwt = reader(&app, "team/api").await;
    for (reference, image) in [("z-old", &old), ("new", &new), (&untagged.digest(), &untagged)] {
        jwt.pulls_whole("team/api", reference, image).await;
    }
    jwt.get(&format!("/v2/team/api/referrers/{}", old.digest())).await.saying(&untagged.digest());
    let path = app.admin.repository_path("team/api").await;
    assert_eq!(
        app.admin.get(&format!("{path}/tags")).await.each("tags", "tag"),
        ["new", "multi", "z-old"]
    );
    let trial = json!({"dry_run": true, "retention": {"keep_pulled_within": "1d"}});
    app.admin.post(&format!("{path}/gc"), trial).await.saying(r#""tags":0"#);
    app.crew("member", "member").await.get(&path).await.is(404);
    app.check_usage().await;

    let entries = app.audit("actor=host").await.len();
    assert_eq!(
        app.home
            .purser(&format!("import {REGISTRY}"))
            .await
            .succeeds()
            .matches("nothing new")
            .count(),
        2
    );
    assert_eq!(app.audit("actor=host").await.len(), entries);
}

#[tokio::test]
async fn what_is_damaged_is_named_the_rest_comes_and_a_second_run_finishes() {
    let app = TestApp::new().await;
    let [cut, missing, sound] =
        ["cut", "missing", "sound"].map(|tag| add_image(&app, "app", tag, HOUR));
    write(&app, &in_registry(&cut.layer), "cu");
    fs::remove_file(write(&app, &in_registry(&missing.layer), "")).unwrap();
    add(&app, "ancient", &json!({"schemaVersion": 1, "fsLayers": []}), Some(("v0", DAY)));
    add_image(&app, "Bad Name", "sound", HOUR);

    let output = app.home.purser("import old").await.fails_saying("but the 4");
    for words in ["/data is damaged", "app:missing: cannot read", "schema 1", "Bad Name"] {
        assert!(output.stderr.contains(words), "{output:?}");
    }
    assert_eq!(reader(&app, "app").await.tags("app").await, ["sound"]);

    [&cut, &missing].into_iter().for_each(|image| write_image(&app, in_registry, image));
    // What has come over is not read again.
    write(&app, &in_registry(&sound.layer), "");
    app.home.purser("import old").await.fails_saying("but the 2");
    let jwt = reader(&app, "app").await;
    for (tag, image) in [("cut", cut), ("missing", missing), ("sound", sound)] {
        jwt.pulls_whole("app", tag, &image).await;
    }
}

#[tokio::test]
async fn a_tag_follows_the_source_unless_it_has_been_pushed_here_since() {
    let app = TestApp::new().await;
    for tag in ["theirs", "ours"] {
        add_image(&app, "app", tag, DAY);
    }
    app.home.purser("import old --into moved").await.succeeds();
    let (later, ours) = (add_image(&app, "app", "later", HOUR), Image::new("pushed here"));
    add(&app, "app", &later.manifest, Some(("theirs", HOUR)));
    app.wait(SECOND).await;
    app.admin.docker().await.push_image("moved/app", "ours", &ours).await.is(201);

    let output = app.home.purser("import old --into moved").await;
    assert!(output.stderr.contains("moved/app:ours is newer here"), "{output:?}");
    let jwt = reader(&app, "moved/app").await;
    jwt.pulls_whole("moved/app", "theirs", &later).await;
    jwt.pulls_whole("moved/app", "ours", &ours).await;
}

#[tokio::test]
async fn a_layout_is_named_by_its_entries_or_by_the_flag() {
    let app = TestApp::new().await;
    let (saved, left_out) = (Image::new("amd64"), Image::new("arm64"));
    let index = index_over(&[&saved.manifest, &left_out.manifest]);
    write_image(&app, in_layout, &saved);
    write(&app, &in_layout(index.to_string().as_bytes()), index.to_string());
    let name_it = |reference: &str| {
        let mut top = index_over(&[&index]);
        top["manifests"][0]["annotations"] =
            json!({"org.opencontainers.image.ref.name": reference});
        write(&app, "layout/index.json", format!("\u{feff}{top}\r\n"));
    };

    name_it("v1");
    app.home.purser("import layout").await.fails_saying("--into NAME");
    let output = app.home.purser("import layout --into app").await;
    assert!(output.stderr.contains("which the source lacks"), "{output:?}");
    name_it("example.com:5000/library/app:v2");
    app.home.purser("import layout").await.succeeds();
    for (name, tag) in [("app", "v1"), ("library/app", "v2")] {
        let jwt = reader(&app, name).await;
        assert_eq!(
            jwt.manifest(name, tag).await.header("docker-content-digest"),
            digest_of(&index)
        );
        jwt.pulls_whole(name, &saved.digest(), &saved).await;
    }
    write_image(&app, in_layout, &left_out);
    app.home.purser("import layout").await.succeeds();
    reader(&app, "library/app")
        .await
        .pulls_whole("library/app", &left_out.digest(), &left_out)
        .await;

    app.home.purser("import layout/blobs").await.fails_saying("neither a registry's data folder");
    app.home.purser("import layout/index.json").await.fails_saying("unpack it first");
}

#[tokio::test]
async fn a_layouts_tags_are_as_new_as_the_import_in_the_layouts_order_and_never_move_unsaid() {
    let app = TestApp::new().await;
    let import = async |tags: &[(&str, &str)]| {
        let entries = tags.iter().map(|(tag, layer)| {
            let mut image = Image::new(layer);
            image.manifest["layers"][0]["urls"] = json!(["http://127.0.0.1:1/layer"]);
            write_image(&app, in_layout, &image);
            let mut entry = entry_for(&image.manifest);
            entry["annotations"] = json!({"org.opencontainers.image.ref.name": tag});
            entry
        });
        let index = write(
            &app,
            "layout/index.json",
            json!({"manifests": entries.collect::<Vec<_>>()}).to_string(),
        );
        fs::File::open(index).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        app.home.purser("import layout --into app").await
    };
    import(&[("base", "a"), ("1.9", "b"), ("1.10", "c")]).await.succeeds();
    let path = app.admin.repository_path("app").await;
    assert_eq!(
        app.admin.get(&format!("{path}/tags")).await.each("tags", "tag"),
        ["1.10", "1.9", "base"]
    );
    let trial = json!({"dry_run": true, "retention": {"keep_newer_than": "1d"}});
    app.admin.post(&format!("{path}/gc"), trial).await.saying(r#""tags":0"#);
    // A foreign layer comes along where the source has it.
    reader(&app, "app").await.get_blob("app", b"a").await.is(200);

    let pushed = Image::new("pushed here");
    app.admin.docker().await.push_image("app", "base", &pushed).await.is(201);
    let output = import(&[("base", "a"), ("1.10", "rebuilt"), ("x.test/other:1.10", "d")]).await;
    output
        .fails_saying("app:base is newer here")
        .fails_saying("app:1.10 was moved")
        .fails_saying("on both");
    reader(&app, "app").await.pulls_whole("app", "base", &pushed).await;
}
