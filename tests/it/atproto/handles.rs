//! Records by DID and by pattern, and handles as namespaces.

use crate::support::*;

async fn community(pattern: &str) -> (TestApp, MockPds) {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.add_crew(json!({"pattern": pattern})).await;
    (app, pds)
}

async fn rule_for(app: &TestApp, who: &str) -> String {
    let question = json!({"account": who, "action": "push", "resource": "repository:team/app"});
    app.admin.post("/admin/api/policy/explain", question).await.is(200).at("/rule")
}

#[tokio::test]
async fn a_pattern_admits_whole_labels_of_a_verified_handle() {
    let (app, pds) = community("*.example.com").await;
    for (handle, is_crew) in [
        ("alice.example.com", true),
        ("deep.team.example.com", true),
        ("badexample.com", false),
        ("example.com", false),
        ("example.com.evil.test", false),
    ] {
        pds.add(handle);
        app.visitor("/account").sign_in_as(&pds, handle).await.is(if is_crew { 303 } else { 403 });
        assert_eq!(
            rule_for(&app, handle).await,
            if is_crew { "shared_repository" } else { "not_crew" }
        );
    }
    for claimed in ["alice.example.com", "nobody.example.com"] {
        let pretender = did_of(&format!("pretends {claimed}"));
        pds.claim(&pretender, claimed);
        app.visitor("/account").sign_in_as(&pds, &pretender).await.is(403);
        pds.call(&app, &pretender, "io.atcr.hold.initiateUpload", json!({})).await.is(403);
    }
}

#[tokio::test]
async fn a_warm_pull_asks_nobody_and_a_lost_handle_lapses_within_the_hour() {
    let (app, pds) = community("*.example.com").await;
    pds.add("alice.example.com");
    let docker = app.arrives(&pds, "alice.example.com").await.docker().await;
    docker.push("team/app").await.is(201);

    let asked = pds.count("/");
    pds.state().handles.clear();
    app.wait(59 * MINUTE).await;
    // Nor does a change of the crew, which empties the hold's own caches, send it asking.
    app.crew("bob", "reader").await;
    docker.on("team/app").await.pulls_whole("team/app", "latest", &Image::new("team/app")).await;
    assert_eq!(pds.count("/"), asked);

    app.wait(MINUTE).await;
    let pulls = futures_util::future::join_all((0..8).map(|_| docker.pull("team/app"))).await;
    assert!(pulls.iter().all(|answer| answer.status == 404));
    assert_eq!(pds.count("/"), asked + 2, "one document and one handle, for all eight");
}

#[tokio::test]
async fn with_no_pattern_no_handle_is_ever_resolved_again() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let docker = app.sailor(&pds, "alice.test").await.docker().await;
    docker.push("alice.test/app").await.is(201);
    let asked = pds.count("/");
    app.wait(2 * HOUR).await;
    docker.push("alice.test/other").await.is(201);
    assert_eq!(pds.count("/"), asked);
}

#[tokio::test]
async fn a_handle_that_cannot_be_resolved_is_denied_if_a_barred_pattern_might_apply() {
    let (app, pds) = community("*.unrelated.test").await;
    let docker = app.sailor(&pds, "alice.test").await.docker().await;
    let local = app.crew("bob", "member").await.docker().await;
    pds.state().down = Some("/");
    app.wait(HOUR).await;
    docker.push("team/app").await.is(201);

    app.bar(json!({"pattern": "*.spam.test", "expires_at": app.server.time_in(DAY)})).await;
    docker.push("team/app").await.is(403).saying("handle_unresolved");
    local.push("team/app").await.is(201);
    let asked = pds.count("/");
    docker.push("team/app").await.is(403);
    assert_eq!(pds.count("/"), asked, "a failure is remembered for a moment");

    pds.state().down = None;
    app.wait(MINUTE).await;
    docker.push("team/app").await.is(201);
    pds.state().down = Some("/");
    app.wait(DAY).await;
    docker.push("team/app").await.is(201);
}

#[tokio::test]
async fn a_barred_pattern_holds_against_a_mere_claim_and_with_atproto_off() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let docker = app.sailor(&pds, "x.spam.test").await.docker().await;
    app.bar(json!({"pattern": "*.spam.test"})).await;
    pds.state().handles.clear();
    app.wait(HOUR).await;
    docker.push("team/app").await.is(403).saying("rule: barred");

    let app = app.restart_with(&[("ATPROTO__ENABLED", "false")]).await;
    Docker(docker.0.at(&app.site)).push("team/app").await.is(403).saying("rule: barred");
}

#[tokio::test]
async fn a_handle_that_passes_on_takes_no_namespace_with_it() {
    let (app, pds) = community("*").await;
    let first = app.sailor(&pds, "shop.test").await;
    first.docker().await.push("shop.test/app").await.is(201);
    first.set_visibility("shop.test/app", "private").await.is(200);

    pds.claim(&first.did, "renamed.test");
    pds.claim(&did_of("buyer"), "shop.test");
    pds.state().handles =
        [("shop.test".into(), did_of("buyer")), ("renamed.test".into(), first.did.clone())].into();
    let buyer = app.arrives(&pds, "shop.test").await;
    assert_ne!(buyer.id, first.id);
    let docker = buyer.docker().await;
    docker.pull("shop.test/app").await.is(404);
    for name in ["shop.test/app", "shop.test/new"] {
        docker.push(name).await.is(403).saying("no_push_right");
    }
    buyer.grant("shop.test/*", &buyer.name, &["pull"]).await.is(403);
    buyer.browser.open("").await.saying(&format!("/{}/app", buyer.name));

    app.wait(HOUR).await;
    for name in ["shop.test/app", "renamed.test/app"] {
        first.docker().await.push(name).await.is(201);
    }
    assert_eq!(
        first.get("/v1/repositories").await.each("repositories", "name"),
        ["renamed.test/app", "shop.test/app"]
    );

    // Not even once it is empty.
    first.delete(&first.repository_path("shop.test/app").await).await.is(204);
    docker.push("shop.test/app").await.is(403);
    app.check_usage().await;
}

#[tokio::test]
async fn a_namespace_goes_to_its_handle_only_while_nothing_is_in_it() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    app.repository("used.test/app", "private").await;
    app.admin.patch("/v1/hold/namespaces/spare.test", json!({"quota": "1GB"})).await.is(200);
    let (late, spare) = (app.sailor(&pds, "used.test").await, app.sailor(&pds, "spare.test").await);
    late.docker().await.pull("used.test/app").await.is(404);
    for name in ["used.test/other", "spare.test/app", "unheld.test/app"] {
        late.docker().await.push(name).await.is(403);
    }
    spare.grant("spare.test/*", &late.name, &["push"]).await.is(201);
    late.docker().await.push("spare.test/app").await.is(201);
    assert_eq!(
        spare.get("/v1/repositories?name=spare.test/app").await.at("/repositories/0/owner"),
        spare.name
    );
}

#[tokio::test]
async fn one_person_has_one_record_under_either_name() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    app.add_crew(json!({"account": alice.name, "role": "reader"})).await;
    alice.docker().await.push("team/app").await.is(403).saying("needs_blob_write");
    app.add_crew(json!({"handle": "@Alice.test"})).await;
    let crew = app.admin.get("/v1/hold/crew").await;
    assert_eq!(
        (crew.each("crew", "did"), crew.each("crew", "handle")),
        (vec![json!(alice.did)], vec![json!("alice.test")])
    );

    app.home.purser(&format!("crew remove {}", alice.name)).await.succeeds();
    app.wait(SECOND).await;
    alice.docker().await.push("team/app").await.is(403).saying("not_crew");
    app.admin
        .post("/v1/hold/crew", json!({"handle": "nobody.test"}))
        .await
        .fails(400, "identity_unknown");
}

#[tokio::test]
async fn a_grant_to_a_did_works_and_everyone_it_reaches_is_listed() {
    let (app, pds) = community("*.example.com").await;
    app.repository("team/app", "private").await;
    let (alice, absent) = (app.sailor(&pds, "alice.test").await, pds.add("absent.test"));
    alice.docker().await.pull("team/app").await.is(404);
    for handle in ["alice.test", "absent.test"] {
        let grant = json!({"repository": "team/app", "handle": handle, "actions": ["pull"]});
        app.admin.post("/v1/repository-grants", grant).await.is(201);
    }
    alice.docker().await.pull("team/app").await.is(200);
    assert_eq!(alice.get("/v1/repository-grants").await.each("grants", "did"), [json!(alice.did)]);

    let path = format!("{}/access", app.admin.repository_path("team/app").await);
    let listed = async || {
        let name = |it: &Value| {
            ["account", "did", "pattern"]
                .iter()
                .find_map(|field| it[field].as_str().map(str::to_owned))
        };
        app.admin.get(&path).await.is(200).json()["access"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(name)
            .collect::<Vec<_>>()
    };
    assert_eq!(listed().await, ["admin", "alice-test", &absent]);
    app.admin.set_visibility("team/app", "hold").await.is(200);
    assert_eq!(listed().await, ["admin", "alice-test", &absent, "*.example.com"]);
}

#[tokio::test]
async fn pushing_by_a_grant_counts_as_a_use_of_the_dids_crew_record() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    app.admin.grant("admin/*", &alice.name, &["pull", "push"]).await.is(201);
    let docker = alice.docker().await;
    app.admin.get("/admin/api/access-review").await.is(200);
    app.server.execute("UPDATE crew SET used_at = NULL").await.unwrap();

    docker.push("admin/app").await.is(201);
    app.admin.get("/admin/api/access-review").await.is(200);
    assert_eq!(app.count("crew WHERE used_at IS NOT NULL").await, 1);
}
