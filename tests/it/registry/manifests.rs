//! Manifests, indexes, tags and referrers.

use crate::support::*;

async fn with_image() -> (TestApp, Caller, Image) {
    let (app, image) = (TestApp::new().await, Image::new("layer"));
    let docker = app.admin.docker().await;
    docker.push_image("app", "v1", &image).await.is(201);
    let jwt = docker.on("app").await;
    (app, jwt, image)
}

fn index_of(entries: Value) -> Value {
    json!({"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": entries})
}

#[tokio::test]
async fn the_stored_bytes_and_type_come_back_whatever_is_asked_for() {
    let (_app, jwt, mut image) = with_image().await;
    let docker_type = "application/vnd.docker.distribution.manifest.v2+json";
    image.manifest.as_object_mut().unwrap().remove("mediaType");
    let spaced = format!("{:#}\n", image.manifest);
    let put = jwt.call("PUT", "/v2/app/manifests/v2").header("content-type", docker_type);
    let stored = put.body(spaced.clone()).await.is(201);
    let digest = sha256(spaced.as_bytes());
    assert_eq!(stored.header("location"), format!("/v2/app/manifests/{digest}"));

    for reference in ["v2", &digest] {
        let path = format!("/v2/app/manifests/{reference}?ns=docker.io");
        assert_eq!(jwt.get(&path).header("accept", OCI_INDEX).await.is(200).text(), spaced);
        let head = jwt.call("HEAD", &path).await.is(200);
        assert_eq!(head.header("content-type"), docker_type);
        assert_eq!(head.header("content-length"), spaced.len().to_string());
        assert_eq!(head.header("docker-content-digest"), digest);
        jwt.get(&path).header("if-none-match", head.header("etag")).await.is(304);
        jwt.get(&path).header("if-none-match", r#""other""#).await.is(200);
    }
}

#[tokio::test]
async fn a_manifest_pushed_by_digest_must_have_it() {
    let (_app, jwt, image) = with_image().await;
    jwt.put_manifest("app", &sha256(b"other"), &image.manifest).await.fails(400, "DIGEST_INVALID");
    let long = sha512(image.manifest.to_string().as_bytes());
    jwt.put_manifest("app", &long, &image.manifest).await.is(201);
    assert_eq!(
        jwt.get(&format!("/v2/app/manifests/{long}")).await.header("docker-content-digest"),
        long
    );
}

#[tokio::test]
async fn a_manifest_needs_its_blobs_in_its_own_repository() {
    let (app, jwt, mut image) = with_image().await;
    let elsewhere = app.admin.docker().await.on("other").await;
    elsewhere
        .put_manifest("other", "v1", &image.manifest)
        .await
        .fails(400, "MANIFEST_BLOB_UNKNOWN");
    assert_eq!(app.count("repositories").await, 1);

    image.manifest["layers"][0]["size"] = json!(4);
    jwt.put_manifest("app", "v2", &image.manifest)
        .await
        .fails(400, "MANIFEST_INVALID")
        .saying("it has 5");
    image.manifest["layers"][0]["digest"] = json!(sha256(b"foreign"));
    jwt.put_manifest("app", "v2", &image.manifest).await.fails(400, "MANIFEST_BLOB_UNKNOWN");
    image.manifest["layers"][0]["urls"] = json!(["http://127.0.0.1:1/layer"]);
    jwt.put_manifest("app", "v2", &image.manifest).await.is(201);
    image.manifest["config"] = image.manifest["layers"][0].clone();
    jwt.put_manifest("app", "v3", &image.manifest).await.fails(400, "MANIFEST_BLOB_UNKNOWN");
}

#[tokio::test]
async fn an_index_points_at_manifests_or_at_blobs_that_are_there() {
    let (_app, jwt, image) = with_image().await;
    let child = descriptor(OCI_MANIFEST, image.manifest.to_string().as_bytes());
    let index = index_of(json!([child, image.manifest["layers"][0]]));
    jwt.put_manifest("app", "multi", &index).await.is(201);
    assert_eq!(jwt.get("/v2/app/manifests/multi").await.header("content-type"), OCI_INDEX);
    let dangling = index_of(json!([descriptor(OCI_MANIFEST, b"absent")]));
    jwt.put_manifest("app", "broken", &dangling).await.fails(400, "MANIFEST_BLOB_UNKNOWN");
}

#[tokio::test]
async fn a_manifest_may_have_four_mebibytes_and_no_more() {
    let (_app, jwt, image) = with_image().await;
    let padded = |size: usize| {
        let text = image.manifest.to_string();
        jwt.call("PUT", "/v2/app/manifests/big")
            .body(text.clone() + " ".repeat(size - text.len()).as_str())
    };
    padded(4 << 20).await.is(201);
    padded((4 << 20) + 1).await.fails(413, "SIZE_INVALID").saying("4.0 MiB");
}

#[tokio::test]
async fn deleting_a_tag_keeps_the_manifest_and_deleting_the_manifest_takes_its_tags() {
    let (_app, jwt, image) = with_image().await;
    let by_digest = format!("/v2/app/manifests/{}", image.digest());
    jwt.put_manifest("app", "v2", &image.manifest).await.is(201);
    let statuses = async || {
        let status = async |path: &str| jwt.get(path).await.status;
        (
            status("/v2/app/manifests/v1").await,
            status("/v2/app/manifests/v2").await,
            status(&by_digest).await,
        )
    };
    assert_eq!(statuses().await, (200, 200, 200));
    jwt.delete("/v2/app/manifests/v1").await.is(202);
    assert_eq!(statuses().await, (404, 200, 200));
    jwt.delete(&by_digest).await.is(202);
    assert_eq!(statuses().await, (404, 404, 404));
    jwt.delete(&by_digest).await.fails(404, "MANIFEST_UNKNOWN");
    assert_eq!(jwt.get("/v2/app/tags/list").await.json(), json!({"name": "app", "tags": []}));
}

#[tokio::test]
async fn tags_are_listed_in_byte_order_and_in_pages() {
    let (_app, jwt, image) = with_image().await;
    for tag in ["b", "_x", "B", "a.1", "a-2"] {
        jwt.put_manifest("app", tag, &image.manifest).await.is(201);
    }
    let list = async |query: &str| {
        let answer = jwt.get(&format!("/v2/app/tags/list{query}")).await.is(200);
        (
            answer.json()["tags"].clone(),
            answer.headers.contains_key("link").then(|| answer.header("link").to_owned()),
        )
    };
    assert_eq!(list("").await, (json!(["B", "_x", "a-2", "a.1", "b", "v1"]), None));
    let link = r#"</v2/app/tags/list?n=2&last=a.1>; rel="next""#;
    assert_eq!(list("?n=2&last=_x").await, (json!(["a-2", "a.1"]), Some(link.into())));
    assert_eq!(list("?n=2&last=a.1").await, (json!(["b", "v1"]), None));
    assert_eq!(list("?n=0").await, (json!([]), None));
    jwt.get("/v2/app/tags/list?n=-1").await.fails(400, "PAGINATION_NUMBER_INVALID");
}

#[tokio::test]
async fn a_name_may_have_parts_that_look_like_routes() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    for name in ["a/blobs/uploads", "manifests/tags/list", "v2/a/b/c/d/manifests"] {
        docker.push(name).await.is(201);
        assert_eq!(
            docker.on(name).await.get(&format!("/v2/{name}/tags/list")).await.at("/name"),
            name
        );
    }
}

#[tokio::test]
async fn referrers_are_listed_even_before_their_subject_exists() {
    let (_app, jwt, mut image) = with_image().await;
    let subject = sha256(b"not yet");
    let referrers = |query: &str| jwt.get(&format!("/v2/app/referrers/{subject}{query}"));
    let empty = referrers("").await.is(200);
    assert_eq!((empty.header("content-type"), empty.json()), (OCI_INDEX, index_of(json!([]))));

    image.manifest["subject"] = descriptor(OCI_MANIFEST, b"not yet");
    assert_eq!(
        jwt.put_manifest("app", &image.digest(), &image.manifest).await.header("oci-subject"),
        subject
    );
    image.manifest["artifactType"] = json!("application/spdx+json");
    image.manifest["annotations"] = json!({"made": 1});
    jwt.put_manifest("app", "sbom", &image.manifest).await.fails(400, "MANIFEST_INVALID");
    image.manifest["annotations"] = json!({"made": "today"});
    jwt.put_manifest("app", &image.digest(), &image.manifest).await.is(201);

    assert!(
        referrers("")
            .await
            .each("manifests", "artifactType")
            .contains(&image.manifest["config"]["mediaType"])
    );
    assert!(referrers("?n=1").await.header("link").contains("last=sha256"));
    let filtered = referrers("?artifactType=application/spdx+json").await;
    assert_eq!(filtered.header("oci-filters-applied"), "artifactType");
    assert_eq!(filtered.each("manifests", "annotations"), [json!({"made": "today"})]);
}

#[tokio::test]
async fn one_push_sets_several_tags_or_none() {
    let (_app, jwt, image) = with_image().await;
    let push = async |query: &str| {
        jwt.put_manifest("app", &format!("{}?{query}", image.digest()), &image.manifest).await
    };
    let before = jwt.tags("app").await;
    push("tag=fine&tag=not%20fine").await.fails(400, "MANIFEST_INVALID");
    push(&(0..101).map(|n| format!("tag=v{n}&")).collect::<String>()).await.is(414);
    assert_eq!(jwt.tags("app").await, before);

    let answer = push("tag=1.2&tag=1&ns=example.com&tag=1.2").await.is(201);
    assert_eq!(answer.headers.get_all("oci-tag").iter().collect::<Vec<_>>(), ["1", "1.2"]);
    for tag in ["1", "1.2"] {
        jwt.pulls_whole("app", tag, &image).await;
    }
}

#[tokio::test]
async fn signatures_and_sboms_show_beside_their_image() {
    let app = TestApp::new().await;
    let (docker, image) = (app.admin.docker().await, Image::new("app"));
    docker.push_image("app", "v1", &image).await.is(201);
    let repository = app.admin.repository_path("app").await;
    let tags = async || app.admin.get(&format!("{repository}/tags")).await.is(200);
    assert_eq!(tags().await.each("tags", "attachments"), [json!([])]);

    let sbom = Image::about(&image.manifest, "application/spdx+json");
    docker.push_by_digest("app", &sbom).await;
    app.wait(SECOND).await;
    docker.push_image("app", &image.signature_tag(), &Image::new("signature")).await.is(201);
    let listed = tags().await;
    assert_eq!(listed.each("tags", "tag"), ["v1"]);
    assert_eq!(
        ["0", "1"].map(|n| listed.at(&format!("/tags/0/attachments/{n}/kind"))),
        ["signature", "sbom"]
    );
    app.dashboard()
        .await
        .open(&repository.replace("/v1/", "/"))
        .await
        .saying(">Unverified signature<")
        .saying(">SBOM<");
}

#[tokio::test]
async fn a_config_may_be_empty_or_no_json_at_all() {
    let (app, jwt, _) = with_image().await;
    for config in [&b""[..], b"\xff not JSON"] {
        let mut artifact = Image { config: config.to_vec(), ..Image::new("artifact") };
        artifact.manifest["config"] = descriptor("application/vnd.unknown.config.v1+json", config);
        app.admin.docker().await.push_image("app", "artifact", &artifact).await.is(201);
        jwt.pulls_whole("app", "artifact", &artifact).await;
        app.admin.get(&format!("{}/tags", app.admin.repository_path("app").await)).await.is(200);
    }
}

#[tokio::test]
async fn a_platform_of_a_tagged_index_cannot_be_deleted_until_the_tags_are() {
    let app = TestApp::new().await;
    let (docker, platform) = (app.admin.docker().await, Image::new("arm64"));
    docker.push_image("app", &platform.digest(), &platform).await.is(201);
    let (jwt, index) = (docker.on("app").await, index_over(&[&platform.manifest]));
    jwt.put_manifest("app", "v1", &index).await.is(201);
    jwt.put_manifest("app", "all", &index_over(&[&index])).await.is(201);

    for (tag, named) in [("v1", "first: all, v1"), ("all", "first: all")] {
        jwt.delete_manifest("app", &platform.digest()).await.fails(409, "DENIED").saying(named);
        jwt.pulls_whole("app", &platform.digest(), &platform).await;
        jwt.delete_manifest("app", tag).await.is(202);
    }
    jwt.delete_manifest("app", &platform.digest()).await.is(202);
}
