//! What goes to a person's PDS, what never does, and what is taken back.

use crate::support::*;

const BOTH: [&str; 2] = ["manifest alice.test/app", "tag alice.test/app latest"];
const NOTHING: [&str; 0] = [];

/// Alice has pushed `alice.test/app` to a public hold, and it has been published.
async fn published() -> (TestApp, MockPds, Sailor) {
    let (app, pds) = TestApp::with_atproto(&[("BASE_URL", "http://localhost:8080")]).await;
    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    let alice = app.sailor(&pds, "alice.test").await;
    alice.docker().await.push("alice.test/app").await.is(201);
    settles(&app, &pds, &BOTH).await;
    (app, pds, alice)
}

async fn settles(app: &TestApp, pds: &MockPds, expected: &[&str]) {
    app.run_jobs().await;
    assert_eq!(pds.published(), expected);
}

fn record(pds: &MockPds, collection: &str) -> Value {
    pds.state().records.values().find(|record| record["$type"] == collection).unwrap().clone()
}

#[tokio::test]
async fn records_follow_pushes_retags_and_deletes() {
    let (app, pds, alice) = published().await;
    let (docker, newer) = (alice.docker().await, Image::new("newer"));
    let manifest = record(&pds, "io.atcr.manifest");
    assert_eq!(
        (&manifest["repository"], &manifest["layers"]),
        (&json!("app"), &Image::new("alice.test/app").manifest["layers"])
    );

    docker.push_image("alice.test/app", "latest", &newer).await.is(201);
    settles(&app, &pds, &[BOTH[0], BOTH[0], BOTH[1]]).await;
    let tag = record(&pds, "io.atcr.tag");
    assert_eq!(
        pds.state().records[tag["manifest"].as_str().unwrap().trim_start_matches("at://")]["digest"],
        newer.digest()
    );

    docker.untag("alice.test/app").await.is(202);
    settles(&app, &pds, &[BOTH[0], BOTH[0]]).await;
    docker
        .on("alice.test/app")
        .await
        .delete_manifest("alice.test/app", &newer.digest())
        .await
        .is(202);
    settles(&app, &pds, &[BOTH[0]]).await;

    app.change_repository("alice.test/app", json!({"retention": {"keep_last": 1}})).await.is(200);
    app.wait(3 * HOUR).await;
    app.collect().await;
    settles(&app, &pds, &NOTHING).await;
    assert_eq!(
        app.count("pds_records").await + app.count("jobs WHERE kind LIKE '%records'").await,
        0
    );
}

#[tokio::test]
async fn nothing_about_a_repository_that_takes_a_sign_in_is_ever_sent() {
    let (app, pds) = TestApp::with_atproto(&[]).await;
    let alice = app.sailor(&pds, "alice.test").await;
    alice
        .post("/v1/repositories", json!({"name": "alice.test/secret", "visibility": "private"}))
        .await
        .is(201);
    for name in ["alice.test/secret", "alice.test/app", "team/shared"] {
        alice.docker().await.push(name).await.is(201);
    }
    let id = alice.repository_path("alice.test/secret").await.replace("/v1/repositories", "");
    alice.browser.send("/atproto", &format!("/atproto/stars{id}"), &[]).await.is(404);
    app.run_jobs().await;
    assert_eq!(pds.count("/xrpc/com.atproto.repo"), 0);

    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    settles(&app, &pds, &BOTH).await;
    assert!(
        pds.state()
            .requests
            .iter()
            .all(|(_, body)| !body.contains("/secret") && !body.contains("~secret"))
    );
}

#[tokio::test]
async fn every_way_of_closing_takes_the_records_back() {
    let (app, pds, alice) = published().await;
    alice.set_visibility("alice.test/app", "private").await.is(200);
    settles(&app, &pds, &NOTHING).await;
    alice.set_visibility("alice.test/app", "hold").await.is(200);
    settles(&app, &pds, &BOTH).await;

    let app = app.restart_with(&[("HOLD__PUBLIC", "false")]).await;
    settles(&app, &pds, &NOTHING).await;
    let app = app.restart_with(&[("HOLD__PUBLIC", "")]).await;
    settles(&app, &pds, &BOTH).await;
    app.admin.patch("/v1/hold", json!({"public": false})).await.is(200);
    settles(&app, &pds, &NOTHING).await;

    app.admin.set_visibility("alice.test/app", "public").await.is(200);
    settles(&app, &pds, &BOTH).await;
    app.admin.delete(&app.admin.repository_path("alice.test/app").await).await.is(204);
    settles(&app, &pds, &NOTHING).await;
}

#[tokio::test]
async fn deleting_the_account_takes_them_back_and_then_gives_up_the_session() {
    let (app, pds, alice) = published().await;
    app.admin.delete(&format!("/admin/api/accounts/{}", alice.id)).await.is(204);
    settles(&app, &pds, &NOTHING).await;
    let live_grants = pds.state().grants.len();
    assert_eq!((app.count("oauth_sessions").await, live_grants), (0, 0));
}

#[tokio::test]
async fn an_outage_fails_no_push_and_loses_no_removal_however_long_it_is() {
    let (app, pds, alice) = published().await;
    pds.state().down = Some("/");
    alice.docker().await.push("alice.test/other").await.is(201);
    alice.set_visibility("alice.test/app", "private").await.is(200);
    app.run_jobs().await;
    alice.browser.open("/atproto").await.saying("The last attempt failed: 127.0.0.1 answered 503");
    while app.count("jobs WHERE state = 'dead'").await == 0 {
        app.wait(2 * HOUR).await;
        settles(&app, &pds, &BOTH).await;
    }

    pds.state().down = None;
    app.wait(6 * HOUR).await;
    app.run_jobs().await;
    settles(&app, &pds, &["manifest alice.test/other", "tag alice.test/other latest"]).await;
}

#[tokio::test]
async fn a_record_whose_answer_was_lost_is_still_taken_back() {
    let (app, pds, alice) = published().await;
    pds.state().lies.insert("/xrpc/com.atproto.repo.putRecord", json!({"uri": "garbled"}));
    alice.docker().await.push("alice.test/other").await.is(201);
    settles(&app, &pds, &[BOTH[0], "manifest alice.test/other", BOTH[1]]).await;
    alice.set_visibility("alice.test/other", "private").await.is(200);
    settles(&app, &pds, &BOTH).await;
}

#[tokio::test]
async fn what_a_pds_will_never_take_holds_up_nothing_else() {
    let (app, pds, alice) = published().await;
    pds.state().refusals.insert("/xrpc/com.atproto.repo.uploadBlob", (413, "PayloadTooLarge"));
    alice.docker().await.push("alice.test/big").await.is(201);
    settles(&app, &pds, &[BOTH[0], BOTH[1], "tag alice.test/big latest"]).await;
    assert_eq!(app.count("jobs WHERE kind = 'publish_records'").await, 0);
}

#[tokio::test]
async fn a_session_is_renewed_when_due_and_one_that_has_ended_waits_for_its_person() {
    let (app, pds, alice) = published().await;
    let (docker, exchanges) = (alice.docker().await, pds.count("/token"));
    app.wait(HOUR).await;
    docker.untag("alice.test/app").await.is(202);
    settles(&app, &pds, &[BOTH[0]]).await;
    assert_eq!(pds.count("/token"), exchanges + 1);

    pds.state().grants.clear();
    alice.set_visibility("alice.test/app", "private").await.is(200);
    settles(&app, &pds, &[BOTH[0]]).await;
    assert_eq!(app.count("oauth_sessions").await, 0);
    docker.push("alice.test/app").await.is(201);
    alice.browser.open("/atproto").await.saying("Not connected").saying("are still there");

    alice.browser.link(&pds, &alice.did).await.is(303);
    settles(&app, &pds, &NOTHING).await;
}

#[tokio::test]
async fn a_change_while_the_job_runs_has_it_run_again() {
    let (app, pds, alice) = published().await;
    let docker = alice.docker().await;
    for round in 0..12 {
        let toggle = async {
            if round % 2 == 0 {
                docker.untag("alice.test/app").await
            } else {
                docker.push("alice.test/app").await
            }
        };
        app.admin.set_visibility("alice.test/app", "public").await.is(200);
        tokio::join!(app.run_jobs(), toggle);
        settles(&app, &pds, &BOTH[..1 + round % 2]).await;
    }
}

#[tokio::test]
async fn a_star_is_public_and_goes_when_its_repository_turns_private() {
    let (app, pds, alice) = published().await;
    let bob = app.sailor(&pds, "bob.test").await;
    let id = alice.repository_path("alice.test/app").await.replace("/v1/repositories", "");
    let (page, star) = (format!("/repositories{id}"), format!("/atproto/stars{id}"));
    let stars = async || {
        app.run_jobs().await;
        pds.published().iter().filter(|it| *it == "star alice.test/app").count()
    };
    bob.browser.submit(&page, &star, &[]).await.is(200).saying("★ Starred");
    assert_eq!(stars().await, 1);
    assert_eq!(
        record(&pds, "io.atcr.star")["subject"],
        json!({"did": alice.did, "repository": "app"})
    );

    let is_listed =
        async |sailor: &Sailor| sailor.browser.open("/atproto").await.is(200).text().contains(&id);
    alice.browser.submit(&page, &star, &[]).await.is(200);
    assert_eq!((is_listed(&bob).await, is_listed(&alice).await), (true, true));

    alice.set_visibility("alice.test/app", "private").await.is(200);
    assert_eq!(stars().await, 0);
    assert_eq!((is_listed(&bob).await, is_listed(&alice).await), (false, true));
    alice.browser.submit(&page, &format!("{star}/remove"), &[]).await.is(200);
    alice.set_visibility("alice.test/app", "hold").await.is(200);
    assert_eq!((stars().await, is_listed(&bob).await), (1, true));
    bob.browser.submit(&page, &format!("{star}/remove"), &[]).await.is(200).saying("☆ Star");
    assert_eq!(stars().await, 0);
}

#[tokio::test]
async fn the_profile_keeps_what_other_apps_wrote() {
    let (app, pds, alice) = published().await;
    let place = format!("{}/io.atcr.sailor.profile/self", alice.did);
    pds.state()
        .records
        .insert(place.clone(), json!({"theme": "dark", "defaultHold": "did:web:other.test"}));
    for (choice, expected) in [("true", json!(app.hold_did().await)), ("false", Value::Null)] {
        alice
            .browser
            .send("/atproto", "/atproto/profile", &[("default_hold?", choice)])
            .await
            .is(303);
        app.run_jobs().await;
        let profile = pds.state().records[&place].clone();
        assert_eq!((&profile["defaultHold"], &profile["theme"]), (&expected, &json!("dark")));
    }
}

#[tokio::test]
async fn an_idle_session_with_records_is_kept_alive() {
    let (app, pds, _alice) = published().await;
    let exchanges = pds.count("/token");
    for renewals in [0, 1, 1] {
        app.wait(2 * DAY).await;
        app.run_jobs().await;
        settles(&app, &pds, &BOTH).await;
        assert_eq!(pds.count("/token"), exchanges + renewals);
    }
}
