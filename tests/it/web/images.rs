//! What the pages of a repository and of an image say. `registry::offered_commands` has real content.

use crate::support::*;

const NAME: &str = "team/app";
const MARKUP: &str =
    "\"'><img src=x onerror=alert(1)><script>alert(1)</script>[a](javascript:alert(1))";

async fn public_repository() -> (TestApp, Docker) {
    let app = TestApp::new().await;
    app.admin.post("/v1/repositories", json!({"name": NAME, "visibility": "public"})).await.is(201);
    let docker = app.admin.docker().await;
    (app, docker)
}

async fn page(app: &TestApp, rest: &str) -> Answer {
    app.anonymous().get(&format!("/r/{NAME}{rest}")).await.is(200)
}

#[tokio::test]
async fn one_address_serves_everyone_and_a_hidden_repository_looks_missing() {
    let app = TestApp::new().await;
    app.repository(NAME, "public").await;
    app.repository("team/secret", "private").await;
    let (owner, dashboard) = (app.browser("/account", &app.admin).await, app.dashboard().await);
    let (stranger, visitor) =
        (app.browser("/account", &app.user("stranger").await).await, app.visitor("/account"));
    let by_id = app.admin.repository_path(NAME).await.replace("/v1", "");
    for (browser, path, may_delete) in [
        (&owner, "/r/team/app", true),
        (&owner, &format!("/account{by_id}"), true),
        (&dashboard, "/admin/r/team/app/", true),
        (&dashboard, &format!("/admin{by_id}"), true),
        (&stranger, "/r/team/app", false),
        (&visitor, "/r/team/app", false),
        (&visitor, &by_id, false),
    ] {
        let page = browser.visit(path).await.is(200).reads(&["team/app Public", "1 tag"]);
        assert_eq!(page.words().contains("Delete"), may_delete, "{path}");
    }
    for browser in [&stranger, &visitor] {
        for rest in ["", ":latest", "?view=untagged"] {
            let words =
                async |name| browser.visit(&format!("/r/{name}{rest}")).await.is(404).words();
            assert_eq!(words("team/secret").await, words("team/absent").await);
        }
        browser.visit("/r/team/app:absent").await.is(404);
        browser.visit("/r/Team/%3Cb%3E").await.is(404);
    }
}

#[tokio::test]
async fn an_image_shows_its_platforms_its_build_and_its_history() {
    let (app, docker) = public_repository().await;
    let built = |architecture: &str| {
        Image::new(&architecture.repeat(1000)).with_config(json!({
            "os": "linux", "architecture": architecture, "created": "2024-05-06T07:08:09.123456789Z",
            "config": {"Labels": {"maintainer": "Payments"}, "Cmd": ["/serve"]},
            "history": [{"created_by": "ENV A=1", "empty_layer": true}, {"created_by": "/bin/sh -c make install"}],
        }))
    };
    let (amd, arm) = (built("amd64"), built("riscv64"));
    let mut index = index_over(&[&amd.manifest, &arm.manifest]);
    for (at, architecture) in ["amd64", "riscv64"].into_iter().enumerate() {
        index["manifests"][at]["platform"] = json!({"os": "linux", "architecture": architecture});
    }
    docker.push_by_digest(NAME, &arm).await;
    docker.push_image(NAME, "v1", &amd).await.is(201);
    app.wait(SECOND).await;
    app.crew("dev", "admin")
        .await
        .docker()
        .await
        .on(NAME)
        .await
        .put_manifest(NAME, "v1", &index)
        .await
        .is(201);
    app.server.catch_up_audit().await.unwrap();

    let seen = app.browser("/account", &app.admin).await.visit("/r/team/app:v1").await.reads(&[
        &digest_of(&index),
        &format!("linux/amd64 {} 5.2 kB", amd.digest()),
        &format!("linux/riscv64 {} 7.2 kB", arm.digest()),
        "ENV A=1",
        "make install",
        "maintainer Payments",
        "2024",
        "by dev",
        "by admin",
    ]);
    assert_eq!(seen.words().matches("Pushed as").count(), 2);
    page(&app, ":v1").await.reads(&["Pushed as"]).lacks(&["by dev", "by admin"]);
    page(&app, &format!("@{}", arm.digest())).await.reads(&["Platform linux/riscv64", "Part of"]);
}

#[tokio::test]
async fn tags_are_deleted_singly_or_together_and_their_images_can_still_be_seen() {
    let (app, docker) = public_repository().await;
    for tag in ["a", "b", "c", "d", "stable"] {
        docker.push_image(NAME, tag, &Image::new(tag)).await.is(201);
    }
    docker.push_by_digest(NAME, &Signer::new().bundle(&Image::new("a").manifest, SIGNS)).await;
    app.change_repository(NAME, json!({"immutable_tags": ["stable"]})).await.is(200);
    let browser = app.browser("/account", &app.admin).await;
    let delete = async |choices: &[(&str, &str)]| {
        let form = browser.visit("/r/team/app").await.form("/tags/delete");
        let answer = browser
            .press(&choices.iter().fold(form, |form, (name, value)| form.with(name, value)))
            .await;
        match answer.status {
            200 => browser.press(&answer.form("/tags/delete")).await,
            _ => answer,
        }
    };
    delete(&[]).await.is(400).reads(&["select between 1 and 100 tags"]);
    delete(&[("selected[]", "a"), ("selected[]", "stable")]).await.reads(&["immutable", "5 tags"]);
    delete(&[("selected[]", "a"), ("selected[]", "b")]).await.reads(&["Deleted 2 tags", "3 tags"]);
    delete(&[("selected[]", "c"), ("only", "d")]).await.reads(&["Deleted 1 tag."]);
    assert_eq!(docker.on(NAME).await.tags(NAME).await, ["c", "stable"]);
    page(&app, "?view=untagged")
        .await
        .reads(&["3 untagged images"])
        .saying(&Image::new("a").digest());

    let form = browser
        .visit(&format!("/r/{NAME}@{}", Image::new("b").digest()))
        .await
        .form("/images/delete");
    let question = browser.press(&form.with("only", &Image::new("b").digest())).await;
    browser.press(&question.form("/images/delete")).await.reads(&["2 untagged images"]);
    let form = browser
        .visit(&format!("/r/{NAME}@{}", Image::new("a").digest()))
        .await
        .form("/images/delete");
    let question = browser.press(&form.with("only", &Image::new("a").digest())).await;
    docker.push_image(NAME, "restored", &Image::new("a")).await.is(201);
    browser.press(&question.form("/images/delete")).await.reads(&["it now has the tag restored"]);

    let action = app.admin.repository_path(NAME).await.replace("/v1", "") + "/tags/delete";
    let reader = app.browser("/account", &app.crew("reader", "reader").await).await;
    reader.send("/repositories", &action, &[("only", "c")]).await.is(403);
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_an_untagged_image_never_takes_a_tag_that_is_pushed_at_the_same_time() {
    let (app, docker) = public_repository().await;
    let (browser, jwt) = (app.browser("/account", &app.admin).await, docker.on(NAME).await);
    for round in 0..30 {
        let tag = format!("v{round}");
        let image = Image::new(&tag);
        docker.push_by_digest(NAME, &image).await;
        let form = browser.visit(&format!("/r/{NAME}@{}", image.digest())).await;
        let form = form.form("/images/delete").with("only", &image.digest());
        let confirmation = browser.press(&form).await.form("/images/delete");
        let push = async { jwt.put_manifest(NAME, &tag, &image.manifest).await.is(201) };
        tokio::join!(browser.press(&confirmation), push);
        jwt.pulls_whole(NAME, &tag, &image).await;
    }
}

#[tokio::test]
async fn the_readme_comes_from_the_settings_or_else_from_the_image() {
    let (app, docker) = public_repository().await;
    let mut image = Image::new("app");
    image.manifest["annotations"] =
        json!({"org.opencontainers.image.description": "From the **image**"});
    docker.push_image(NAME, "v1", &image).await.is(201);
    page(&app, "").await.saying("From the <strong>image</strong>");

    let readme = format!("# Usage\n\n{}", "é".repeat(45_000));
    app.change_repository(NAME, json!({"description": "Takes cards", "readme": readme}))
        .await
        .is(200);
    page(&app, "")
        .await
        .saying("<h3>Usage</h3>")
        .reads(&["Takes cards"])
        .lacks(&["From the image"]);
    let browser = app.browser("/account", &app.admin).await;
    let settings = app.admin.repository_path(NAME).await.replace("/v1", "") + "/settings";
    let form = browser.open(&settings).await.form("/settings");
    browser.press(&form.clone()).await.reads(&["were saved", "Usage"]);
    browser
        .press(&form.clone().with("readme", &"a".repeat(100_001)))
        .await
        .is(400)
        .reads(&["100 kB"]);
    browser.press(&form.with("readme", "")).await.reads(&["From the image"]);
}

fn trivy(findings: &[(&str, &str)]) -> String {
    let found: Vec<_> = findings.iter().map(|(id, severity)| json!({"VulnerabilityID": id, "PkgName": id, "FixedVersion": id, "Severity": severity})).collect();
    json!({"SchemaVersion": 2, "Results": [{"Vulnerabilities": found}]}).to_string()
}

#[tokio::test]
async fn a_report_of_trivy_or_grype_is_summarized_by_severity() {
    let (app, docker) = public_repository().await;
    let grype = json!({"matches": [
        {"vulnerability": {"id": "GHSA-1", "severity": "High", "fix": {"versions": ["2.1"]}}, "artifact": {"name": "zlib", "version": "2.0"}},
        {"vulnerability": {"id": "GHSA-2", "severity": "Negligible"}, "artifact": {"name": "musl", "version": "1"}},
    ]});
    for (tag, report, expected) in [
        (
            "trivy",
            trivy(&[("CVE-1", "LOW"), ("CVE-2", "CRITICAL"), ("CVE-3", "LOW")]),
            ["According to Trivy", "1 critical 0 high 0 medium 2 low", "critical CVE-2"],
        ),
        (
            "grype",
            grype.to_string(),
            [
                "According to Grype",
                "0 critical 1 high 0 medium 0 low 1 negligible",
                "zlib 2.0 Fixed in 2.1",
            ],
        ),
    ] {
        let image = Image::new(tag);
        docker.push_image(NAME, tag, &image).await.is(201);
        docker
            .push_by_digest(NAME, &Image::attachment(&image.manifest, "application/json", report))
            .await;
        page(&app, &format!(":{tag}")).await.reads(&expected);
    }
}

#[tokio::test]
async fn markup_that_a_pusher_wrote_stays_text() {
    let (app, docker) = public_repository().await;
    let described = json!({MARKUP: MARKUP, "org.opencontainers.image.description": MARKUP, "org.opencontainers.image.documentation": "javascript:alert(1)"});
    let mut image = Image::new("app").with_config(json!({
        "os": MARKUP, "architecture": MARKUP, "history": [{"created_by": MARKUP}],
        "config": {"Labels": described, "User": MARKUP, "Cmd": [MARKUP]},
    }));
    image.manifest["annotations"] = described;
    docker.push_image(NAME, "v1", &image).await.is(201);
    let sbom = json!({"spdxVersion": "SPDX-2.3", "packages": [{"name": MARKUP, "versionInfo": MARKUP, "licenseDeclared": MARKUP}]});
    let mut attachments = [
        Image::attachment(&image.manifest, "application/spdx+json", sbom.to_string()),
        Image::attachment(&image.manifest, "application/json", trivy(&[(MARKUP, MARKUP)])),
        Signer::new().bundle(&image.manifest, MARKUP),
    ];
    for attachment in &mut attachments {
        attachment.manifest["layers"][0]["annotations"] =
            json!({"org.opencontainers.image.title": MARKUP});
        docker.push_by_digest(NAME, attachment).await;
    }
    let is_harmless = |page: Answer| {
        let html = page.saying("onerror").text();
        assert!(
            !["<img src=x", "<script>alert", "href=\"javascript"]
                .iter()
                .any(|it| html.contains(it)),
            "{html}"
        );
    };
    let search = format!(":v1?{}", serde_urlencoded::to_string([("q", MARKUP)]).unwrap());
    for rest in [String::new(), ":v1".into(), search]
        .into_iter()
        .chain(attachments.iter().map(|it| format!("@{}", it.digest())))
    {
        is_harmless(page(&app, &rest).await);
    }
    app.change_repository(NAME, json!({"description": MARKUP, "readme": MARKUP})).await.is(200);
    is_harmless(page(&app, "").await);
    is_harmless(app.anonymous().get("/").await);
}

#[tokio::test]
async fn a_malformed_attachment_or_config_never_breaks_a_page() {
    let (app, docker) = public_repository().await;
    let contents = [
        Vec::new(),
        noise(3000),
        b"{\"spdxVersion\": \"2\", \"packages\": [{\"name\": 1}".to_vec(),
        b"[".repeat(2 << 20),
        b"null".to_vec(),
        br#"{"payload": "!", "dsseEnvelope": 1, "history": {}, "os": 5}"#.to_vec(),
    ];
    let types = [
        "application/spdx+json",
        "application/vnd.dev.sigstore.bundle.v0.3+json",
        "application/vnd.dsse.envelope.v1+json",
    ];
    app.change_repository(NAME, json!({"signing_keys": [Signer::new().key("release")]}))
        .await
        .is(200);
    for content in contents {
        let mut image = Image { config: content.clone(), ..Image::new("app") };
        image.manifest["config"] = descriptor("application/vnd.oci.image.config.v1+json", &content);
        docker.push_image(NAME, "latest", &image).await.is(201);
        for media_type in types {
            let attachment = Image::attachment(&image.manifest, media_type, content.clone());
            docker.push_by_digest(NAME, &attachment).await;
            page(&app, &format!("@{}", attachment.digest())).await;
        }
        page(&app, ":latest").await.reads(&["cannot be shown, because it is damaged"]);
        page(&app, "").await.reads(&["1 tag"]);
    }
    for file in app.home.files("blobs/images") {
        std::fs::remove_file(file).unwrap();
    }
    let app = app.restart_with(&[]).await;
    for rest in ["", ":latest", "?view=untagged"] {
        page(&app, rest).await;
    }
}
