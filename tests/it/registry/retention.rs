//! Rules that say what a repository keeps.

use crate::support::*;

/// The grace period is a minute, and the captain has pushed the tags an hour apart.
async fn with_tags(tags: &[&str]) -> (TestApp, Docker) {
    let app = TestApp::with(&[("REGISTRY__GC_GRACE", "1min")]).await;
    let docker = app.admin.docker().await;
    for tag in tags {
        docker.push_image("app", tag, &Image::new(tag)).await.is(201);
        app.wait(HOUR).await;
    }
    (app, docker)
}

async fn retain(app: &TestApp, rules: Value) {
    app.change_repository("app", json!({"retention": rules})).await.is(200);
}

#[tokio::test]
async fn a_tag_stays_if_any_rule_keeps_it() {
    let (app, docker) =
        with_tags(&["v1", "old", "pulled", "frozen", "older", "new", "newest"]).await;
    docker.on("app").await.manifest("app", "pulled").await.is(200);
    let rules = json!({"keep_last": 1, "keep_newer_than": "150min", "keep_pulled_within": "30 min", "keep_matching": ["v*"]});
    let saved = app
        .change_repository("app", json!({"retention": rules, "immutable_tags": ["fro?en"]}))
        .await;
    assert_eq!(saved.json()["repository"]["retention"], rules);

    let report = app.collect().await;
    assert_eq!([&report["tags"], &report["manifests"], &report["blobs"]], [2, 2, 2]);
    assert_eq!(
        docker.on("app").await.tags("app").await,
        ["frozen", "new", "newest", "pulled", "v1"]
    );
    assert_eq!(app.audit("action=manifest.expire").await.len(), 4);

    app.wait(HOUR).await;
    app.collect().await;
    let jwt = docker.on("app").await;
    assert_eq!(jwt.tags("app").await, ["frozen", "newest", "v1"]);
    jwt.manifest("app", "pulled").await.is(404);
    jwt.pulls_whole("app", "newest", &Image::new("newest")).await;
}

#[tokio::test]
async fn a_pull_is_remembered_across_a_restart() {
    let (app, docker) = with_tags(&["pulled", "idle"]).await;
    docker.on("app").await.call("HEAD", "/v2/app/manifests/pulled").await.is(200);
    let app = app.restart_with(&[]).await;
    app.wait(2 * HOUR + 10 * MINUTE).await;
    retain(&app, json!({"keep_pulled_within": "30min"})).await;
    app.collect().await;
    assert_eq!(app.admin.docker().await.on("app").await.tags("app").await, ["pulled"]);
}

#[tokio::test]
async fn platforms_signatures_and_sboms_stay_as_long_as_their_image_and_no_longer() {
    let (app, docker) = with_tags(&[]).await;
    let mut releases = Vec::new();
    for tag in ["v1", "v2"] {
        let (own, common) = (Image::new(tag), Image::new("the same in both"));
        let index = index_over(&[&own.manifest, &common.manifest]);
        let sbom = Image::about(&index, "application/spdx+json");
        let signed_sbom = Image::about(&sbom.manifest, "application/vnd.cncf.notary.signature");
        let cosign = Image::new(&format!("signature of {tag}"));
        docker.push_image("app", &own.signature_tag(), &cosign).await.is(201);
        let parts = [own, common, sbom, signed_sbom, cosign];
        for part in &parts {
            docker.push_image("app", &part.digest(), part).await.is(201);
        }
        docker.on("app").await.put_manifest("app", tag, &index).await.is(201);
        releases.push(parts);
        app.wait(HOUR).await;
    }
    retain(&app, json!({"keep_last": 1})).await;
    let report = app.collect().await;
    assert_eq!([&report["tags"], &report["manifests"], &report["blobs"]], [2, 5, 4]);

    let jwt = docker.on("app").await;
    assert_eq!(jwt.tags("app").await, [releases[1][0].signature_tag(), "v2".into()]);
    for part in &releases[1] {
        jwt.pulls_whole("app", &part.digest(), part).await;
    }
    assert_eq!(
        releases[0].each_ref().map(|it| app.has_on_disk(&it.layer)),
        [false, true, false, false, false]
    );
}

#[tokio::test]
async fn an_untagged_image_gets_a_grace_period_from_losing_its_tag_or_from_a_probe() {
    let (app, docker) = with_tags(&["moved", "probed", "deleted"]).await;
    retain(&app, json!({"keep_matching": ["*"]})).await;
    let [moved, probed] = ["moved", "probed"].map(|tag| Image::new(tag).digest());
    docker.on("app").await.delete_manifest("app", "probed").await.is(202);
    docker.on("app").await.delete_manifest("app", "deleted").await.is(202);
    app.wait(MINUTE).await;
    docker.push_image("app", "moved", &Image::new("successor")).await.is(201);
    docker.on("app").await.call("HEAD", &format!("/v2/app/manifests/{probed}")).await.is(200);

    assert_eq!(app.collect().await["manifests"], 1);
    docker.on("app").await.manifest("app", &moved).await.is(200);
    app.wait(MINUTE).await;
    assert_eq!(app.collect().await["manifests"], 2);
    assert_eq!(docker.on("app").await.tags("app").await, ["moved"]);
}

#[tokio::test]
async fn rules_can_be_tried_and_only_someone_who_may_delete_sets_or_applies_them() {
    let (app, docker) = with_tags(&["a", "b"]).await;
    let path = app.admin.repository_path("app").await;
    let (member, keeper) = (app.crew("member", "member").await, app.user("keeper").await);
    app.add_crew(
        json!({"account": "keeper", "role": "admin", "permissions": ["blob:read", "blob:write"]}),
    )
    .await;
    let (gc, rules) = (format!("{path}/gc"), json!({"retention": {"keep_last": 1}}));
    let trial = json!({"dry_run": true, "retention": {"keep_last": 1}});

    member.post(&gc, trial.clone()).await.is(403);
    assert_eq!(keeper.post(&gc, trial).await.is(200).at("/removed/0"), "app:a");
    keeper.patch(&path, rules.clone()).await.is(403).saying("no_delete_right");
    keeper.post(&gc, json!({})).await.is(403);
    app.admin.post(&gc, rules.clone()).await.is(400).saying("only for a dry run");
    assert_eq!(docker.on("app").await.tags("app").await, ["a", "b"]);

    app.admin.patch(&path, rules).await.is(200);
    app.admin.patch(&path, json!({"visibility": "private"})).await.is(200);
    assert_eq!(app.admin.post(&gc, json!({})).await.json()["tags"], 1);
    assert!(keeper.patch(&path, json!({"retention": null})).await.is(200).json()["repository"]["retention"].is_null());
}

#[tokio::test]
async fn a_slip_in_the_rules_is_refused_by_name() {
    let (app, _) = with_tags(&["a"]).await;
    for (rules, words) in [
        (json!({}), "would remove everything"),
        (json!({"keep_matching": []}), "would remove everything"),
        (json!({"keep_last": 0}), "zero"),
        (json!({"keep_pulled_within": "6m"}), "minutes or months"),
        (json!({"keep_lats": 5, "keep_newer_than": "1d"}), "keep_lats"),
        (json!({"keep_newer_than": "3M"}), "keep_newer_than"),
        (json!({"keep_matching": ["^v.*$"]}), "globs"),
    ] {
        app.change_repository("app", json!({"retention": rules})).await.is(400).saying(words);
    }
}

#[tokio::test]
async fn in_the_portal_rules_are_seen_before_they_are_saved() {
    let (app, docker) = with_tags(&["a", "b", "v1"]).await;
    let path = app.admin.repository_path("app").await.replace("/v1/", "/");
    let (portal, page) = (app.browser("/account", &app.admin).await, format!("{path}/retention"));
    portal
        .open(&format!("{page}?trial=yes&keep_last=few"))
        .await
        .is(400)
        .saying("1 or more")
        .saying(r#"value="few""#);
    let trial = format!("{page}?trial=yes&keep_last=+1&keep_matching=x*,+b&keep_newer_than=");
    portal.open(&trial).await.saying("would remove 1 tag, 1 manifest and 1 blob").saying("app:a");

    portal
        .submit(&trial, &page, &[("keep_last", "1"), ("keep_matching", "x* b")])
        .await
        .saying("Preview of the saved rules");
    portal.submit(&page, &format!("{path}/gc"), &[]).await.saying("That removed 1 tag");
    assert_eq!(docker.on("app").await.tags("app").await, ["b", "v1"]);
}

#[tokio::test]
async fn an_image_that_is_tagged_with_its_own_digest_is_kept_without_displacing_a_release() {
    let (app, docker) = with_tags(&["older"]).await;
    let image = Image::new("own");
    let tag = image.digest().replace(':', "-");
    docker.push_image("app", &tag, &image).await.is(201);
    app.wait(HOUR).await;
    for (rules, left) in [
        (json!({"keep_last": 1}), vec!["older".to_owned(), tag]),
        (json!({"keep_matching": ["v*"]}), vec![]),
    ] {
        retain(&app, rules).await;
        app.collect().await;
        assert_eq!(docker.on("app").await.tags("app").await, left);
    }
}

#[tokio::test]
async fn the_digest_tags_of_cosign_copy_follow_their_images() {
    let (app, docker) = with_tags(&[]).await;
    let (jwt, mut kept) = (async || docker.on("app").await, Vec::new());
    for release in ["v1", "v2", "v3"] {
        let platform = Image::new(release);
        let index = index_over(&[&platform.manifest]);
        let [own, of_platform] =
            [digest_of(&index), platform.digest()].map(|it| it.replace(':', "-"));
        docker.push_image("app", &of_platform, &platform).await.is(201);
        for tag in [release, &own] {
            jwt().await.put_manifest("app", tag, &index).await.is(201);
            app.wait(HOUR).await;
        }
        kept.extend([release.to_owned(), own, of_platform].into_iter().filter(|_| release != "v1"));
    }
    retain(&app, json!({"keep_last": 2})).await;
    app.collect().await;
    kept.sort();
    assert_eq!(jwt().await.tags("app").await, kept);
}
