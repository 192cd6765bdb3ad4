//! What earns "Signed by", and what `require_signature` serves to whom.

use crate::support::*;

const NAME: &str = "team/app";

/// A repository that trusts the key `release` and requires a signature.
struct Guarded {
    app: TestApp,
    release: Signer,
    pusher: Docker,
    reader: Caller,
}

impl Guarded {
    async fn new() -> Self {
        let (app, release) = (TestApp::new().await, Signer::new());
        let settings = json!({"signing_keys": [release.key("release")], "require_signature": true});
        app.admin.post("/v1/repositories", json!({"name": NAME})).await.is(201);
        app.change_repository(NAME, settings).await.is(200);
        let reader = app.crew("reader", "reader").await.docker().await.on(NAME).await;
        Self { pusher: app.admin.docker().await, app, release, reader }
    }

    async fn push(&self, tag: &str) -> Image {
        let image = Image::new(tag);
        self.pusher.push_image(NAME, tag, &image).await.is(201);
        image
    }

    async fn attach(&self, attachment: &Image) {
        self.pusher.push_by_digest(NAME, attachment).await;
    }

    /// Checks the badge, a reader's pulls and Explain against each other.
    async fn is_signed(&self, tag: &str) -> bool {
        let path = self.app.admin.repository_path(NAME).await;
        let listed = self.app.admin.get(&format!("{path}/tags?q={tag}")).await.is(200);
        let is_signed = listed.json()["tags"][0]["signed_by"] != json!([]);
        for reference in [tag, &listed.at("/tags/0/digest")] {
            for method in ["GET", "HEAD"] {
                let pull = self.reader.call(method, &format!("/v2/{NAME}/manifests/{reference}"));
                assert_eq!(
                    pull.await.status,
                    if is_signed { 200 } else { 403 },
                    "{method} {reference}"
                );
            }
        }
        let question =
            json!({"account": "reader", "action": "pull", "resource": format!("{NAME}:{tag}")});
        let answer = self.app.admin.post("/admin/api/policy/explain", question).await;
        assert_eq!(answer.at("/rule") == "unsigned_image", !is_signed);
        is_signed
    }
}

#[tokio::test]
async fn only_a_trusted_keys_signature_of_this_digest_counts() {
    let it = Guarded::new().await;
    let (release, stranger) = (&it.release, Signer::new());
    let (bundled, older, target) =
        (it.push("bundled").await, it.push("older").await, it.push("target").await);
    assert!(!it.is_signed("bundled").await && !it.is_signed("older").await);
    it.attach(&release.bundle(&bundled.manifest, SIGNS)).await;
    it.pusher
        .push_image(NAME, &older.signature_tag(), &release.simple_signature(&older.manifest))
        .await
        .is(201);
    assert!(it.is_signed("bundled").await && it.is_signed("older").await);

    let mut posing = release.bundle(&target.manifest, "https://spdx.dev/Document");
    posing.manifest["annotations"] = json!({"dev.sigstore.bundle.predicateType": SIGNS});
    let mut altered = release.simple_signature(&target.manifest);
    altered.manifest["layers"][0]["annotations"] =
        release.simple_signature(&older.manifest).manifest["layers"][0]["annotations"].take();
    let forgeries = [
        stranger.bundle(&target.manifest, SIGNS),
        stranger.simple_signature(&target.manifest),
        release.bundle(&bundled.manifest, SIGNS).attached_to(&target.manifest),
        release.simple_signature(&older.manifest),
        posing,
        altered,
        Image::attachment(&target.manifest, "application/vnd.dev.sigstore.bundle.v0.3+json", "{"),
    ];
    for (number, forgery) in forgeries.iter().enumerate() {
        it.pusher.push_image(NAME, &target.signature_tag(), forgery).await.is(201);
        assert!(!it.is_signed("target").await, "forgery {number}");
    }
    it.reader
        .manifest(NAME, "target")
        .await
        .fails(403, "DENIED")
        .saying("signing keys")
        .saying("unsigned_image");
    let page = async |tag| {
        it.app.browser("/account", &it.app.admin).await.visit(&format!("/r/{NAME}:{tag}")).await
    };
    page("target")
        .await
        .reads(&["Unverified", "none of its keys has signed this"])
        .lacks(&["Signed by release"]);

    // The forgeries do not hide a real signature.
    it.attach(&release.bundle(&target.manifest, SIGNS)).await;
    assert!(it.is_signed("target").await);
    page("target").await.reads(&["Signed by release"]);
}

#[tokio::test]
async fn whoever_may_push_reads_an_unsigned_image_and_the_user_agent_decides_nothing() {
    let it = Guarded::new().await;
    it.push("latest").await;
    let (member, scope) =
        (it.app.crew("member", "member").await, format!("repository:{NAME}:pull"));
    it.app.admin.grant(NAME, "member", &["pull", "push"]).await.is(201);
    member.docker().await.jwt(&scope).await.manifest(NAME, "latest").await.is(200);
    member.docker_with(&scope).await.pull(NAME).await.is(403);
    it.reader
        .get(&format!("/v2/{NAME}/manifests/latest"))
        .header("user-agent", "cosign/v3.0.4")
        .await
        .is(403);

    it.app.admin.set_visibility(NAME, "public").await.is(200);
    it.app.anonymous_docker().pull(NAME).await.is(403).saying("unsigned_image");
    it.app.anonymous().get(&format!("/r/{NAME}:latest")).await.lacks(&["docker pull"]);
    it.app.change_repository(NAME, json!({"require_signature": false})).await.is(200);
    it.app.anonymous_docker().pull(NAME).await.is(200);
}

#[tokio::test]
async fn a_signed_index_covers_its_platforms_and_not_the_reverse() {
    let it = Guarded::new().await;
    let (amd, arm, other) = (it.push("amd").await, it.push("arm").await, it.push("other").await);
    let (signed, unsigned) = (
        index_over(&[&amd.manifest, &arm.manifest]),
        index_over(&[&amd.manifest, &other.manifest]),
    );
    let jwt = it.pusher.on(NAME).await;
    jwt.put_manifest(NAME, "first", &signed).await.is(201);
    jwt.put_manifest(NAME, "second", &unsigned).await.is(201);
    let signature = it.release.bundle(&signed, SIGNS);
    it.attach(&signature).await;
    for (tag, is_signed) in
        [("first", true), ("amd", true), ("arm", true), ("second", false), ("other", false)]
    {
        assert_eq!(it.is_signed(tag).await, is_signed, "{tag}");
    }
    jwt.delete(&format!("/v2/{NAME}/blobs/{}", sha256(&signature.layer))).await.is(202);
    assert!(!it.is_signed("arm").await);
    jwt.put_blob(NAME, &signature.layer).await.is(201);
    assert!(it.is_signed("arm").await);
    jwt.delete_manifest(NAME, &signature.digest()).await.is(202);
    assert!(!it.is_signed("arm").await);
}

#[tokio::test]
async fn signatures_are_always_readable_but_an_image_cannot_pose_as_one() {
    let it = Guarded::new().await;
    let (image, stranger) = (it.push("latest").await, Signer::new());
    let (bundle, older) =
        (stranger.bundle(&image.manifest, SIGNS), stranger.simple_signature(&image.manifest));
    it.pusher.push_image(NAME, "ordinary-tag", &bundle).await.is(201);
    it.pusher.push_image(NAME, &image.signature_tag(), &older).await.is(201);
    it.reader.pulls_whole(NAME, &bundle.digest(), &bundle).await;
    it.reader.pulls_whole(NAME, &image.signature_tag(), &older).await;
    it.reader
        .get(&format!("/v2/{NAME}/referrers/{}", image.digest()))
        .await
        .saying(&bundle.digest());
    let notary = Image::attachment(&image.manifest, "application/vnd.cncf.notary.signature", "\0");
    it.attach(&notary).await;
    it.reader.manifest(NAME, &notary.digest()).await.is(200);
    let referrers_tag = image.digest().replace(':', "-");
    for (listed, status) in [(&bundle, 200), (&image, 403)] {
        it.pusher
            .on(NAME)
            .await
            .put_manifest(NAME, &referrers_tag, &index_over(&[&listed.manifest]))
            .await
            .is(201);
        it.reader.manifest(NAME, &referrers_tag).await.is(status);
    }
    it.reader.manifest(NAME, "ordinary-tag").await.is(403);

    let runnable = || {
        Image::new("\0a tar file").with_config(json!({"os": "linux", "config": {"Cmd": ["/x"]}}))
    };
    let mut mislabelled = runnable();
    mislabelled.manifest["layers"][0]["mediaType"] =
        older.manifest["layers"][0]["mediaType"].clone();
    let mut ambiguous = stranger.simple_signature(&image.manifest);
    ambiguous.manifest["Layers"] = image.manifest["layers"].clone();
    let mut unconfigured = Image::new("\0a tar file");
    unconfigured.manifest["artifactType"] = json!("application/x.sig");
    let mut padded = runnable();
    let layers =
        [vec![older.manifest["layers"][0].clone(); 300], vec![padded.manifest["layers"][0].take()]];
    padded.manifest["layers"] = json!(layers.concat());
    for poser in [
        runnable(),
        runnable().attached_to(&image.manifest),
        mislabelled,
        ambiguous,
        padded,
        unconfigured,
        Image::attachment(&image.manifest, "application/x-tool", "\0"),
    ] {
        it.pusher.push_image(NAME, &image.signature_tag(), &poser).await.is(201);
        for reference in [poser.digest(), image.signature_tag()] {
            it.reader.manifest(NAME, &reference).await.is(403);
        }
    }
}

#[tokio::test]
async fn a_repository_follows_its_namespace_and_a_removed_key_stops_the_next_request() {
    let it = Guarded::new().await;
    it.attach(&it.release.bundle(&it.push("latest").await.manifest, SIGNS)).await;
    let (own, namespace) = (it.app.admin.repository_path(NAME).await, "/v1/hold/namespaces/team");
    let (release, other) =
        (json!([it.release.key("release")]), json!([Signer::new().key("other")]));
    for (path, change, is_signed) in [
        (&*own, json!({"signing_keys": release}), true),
        (&own, json!({"signing_keys": other}), false),
        (namespace, json!({"signing_keys": release, "require_signature": true}), false),
        (&own, json!({"signing_keys": null, "require_signature": null}), true),
        (&own, json!({"signing_keys": []}), false),
        (&own, json!({"signing_keys": null}), true),
        (namespace, json!({"signing_keys": null}), false),
    ] {
        it.app.admin.patch(path, change.clone()).await.is(200);
        assert_eq!(it.is_signed("latest").await, is_signed, "{path} {change}");
    }

    let member = it.app.crew("member", "member").await;
    it.app.admin.grant("team/*", "member", &["pull", "push"]).await.is(201);
    for path in [&own, namespace] {
        member.patch(path, json!({"signing_keys": other})).await.is(403);
        member.patch(path, json!({"require_signature": false})).await.is(403);
    }
    let key = json!({"name": "release", "public_key": "cosign.pub"});
    it.app.admin.patch(&own, json!({"signing_keys": [key]})).await.is(400).saying("in PEM");
    for (second, words) in [
        (Signer::new().key("release"), "a name of its own"),
        (it.release.key("again"), "two names"),
    ] {
        it.app
            .admin
            .patch(&own, json!({"signing_keys": [release[0], second]}))
            .await
            .is(400)
            .saying(words);
    }
}

#[tokio::test]
async fn the_access_file_the_command_line_and_the_pages_manage_keys() {
    let it = Guarded::new().await;
    let (app, release) = (&it.app, &it.release);
    it.attach(&release.bundle(&it.push("latest").await.manifest, SIGNS)).await;
    let unset = format!("repo set {NAME} --unset signing-keys,require-signature");
    app.home.purser(&unset).await.succeeds();

    let apply = async |file: &str| {
        app.admin.post("/v1/access/apply", json!({"file": file, "prune": true})).await.is(200)
    };
    let required = "[[namespaces]]\nname = 'team'\nrequire_signature = true\n";
    apply(required).await.saying("without signing_keys");
    assert!(!it.is_signed("latest").await);
    apply(&format!(
        "{required}signing_keys = [{{ name = 'release', public_key = '\'\'{}'\'\' }}]",
        release.pem()
    ))
    .await;
    assert!(it.is_signed("latest").await);
    let exported = app.admin.get("/v1/access/export").await.at("/file");
    assert!(exported.contains(&release.pem()));
    assert_eq!(apply(&exported).await.json()["changes"], json!([]));

    app.home.write("other.pub", Signer::new().pem().replace('\n', "\r\n"));
    app.home.purser(&format!("repo set {NAME} --signing-key other=other.pub")).await.succeeds();
    app.wait(SECOND).await;
    assert!(!it.is_signed("latest").await);

    let browser = app.browser("/account", &app.admin).await;
    let page = browser
        .open(&(app.admin.repository_path(NAME).await.replace("/v1", "") + "/signing"))
        .await;
    let key = page.form("/signing/keys").with("name", "release").with("public_key", &release.pem());
    let page = browser.press(&key).await.reads(&["Signatures by release are now trusted"]);
    assert!(it.is_signed("latest").await);
    let question = browser.press(&page.form("/keys/remove").with("key", "release")).await;
    browser.press(&question.form("/keys/remove")).await.reads(&["The key release was removed"]);
    assert!(!it.is_signed("latest").await);
}

#[tokio::test]
async fn a_namespace_keeps_its_rules_when_its_account_is_created() {
    let (app, keys) = (TestApp::new().await, json!([Signer::new().key("release")]));
    let path = "/v1/hold/namespaces/alice";
    app.admin.patch(path, json!({"signing_keys": keys, "require_signature": true})).await.is(200);
    app.user("alice").await;
    let namespace = app.admin.get(path).await.json()["namespace"].take();
    assert_eq!(
        (&namespace["signing_keys"], &namespace["require_signature"]),
        (&keys, &json!(true))
    );
}
