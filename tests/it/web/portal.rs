//! What the portal says and refuses. `route_walk` sends every form, and `in_chromium` sees it.

use crate::support::*;

fn token_on(page: &Answer) -> String {
    format!("pur_{}", page.text().split("pur_").nth(1).unwrap().split('<').next().unwrap())
}

#[tokio::test]
async fn the_front_page_lists_what_anyone_can_pull_and_no_more() {
    let app = TestApp::new().await;
    for visibility in ["public", "hold", "private"] {
        app.repository(&format!("team/{visibility}"), visibility).await;
    }
    let listed = async || {
        let text = app.anonymous().get("/").await.is(200).text();
        ["team/public", "team/hold", "team/private"].map(|name| text.contains(name))
    };
    assert_eq!(listed().await, [true, false, false]);
    let page = async |name| {
        app.anonymous().get(&app.admin.repository_path(name).await.replace("/v1", "")).await
    };
    page("team/public")
        .await
        .saying(&format!("docker pull {}/team/public:latest", app.site.public));
    let missing =
        app.anonymous().get(&format!("/repositories/repo_{}", "a".repeat(24))).await.is(404);
    assert_eq!(page("team/hold").await.is(404).body, missing.body);

    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    assert_eq!(listed().await, [true, true, false]);
}

#[tokio::test]
async fn signing_in_leads_back_to_the_page_that_was_asked_for_and_nowhere_else() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.with_totp(app.now()).await;
    let browser = app.visitor("/account");
    let asked = browser.call("GET", "/account/device?user_code=BCDF").await.is(303);
    let sign_in = asked.header("location").trim_start_matches("/account");
    let wrong =
        browser.submit(sign_in, "/sign-in", &[("username", "alice"), ("password", "not it")]).await;
    wrong.is(401).saying("wrong username or password").saying("next=%2Faccount%2Fdevice");
    let gate = browser
        .submit(sign_in, "/sign-in", &[("username", " ALICE "), ("password", PASSWORD)])
        .await;
    let back = gate
        .text()
        .split(r#"name="back" value="/account"#)
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .to_owned();
    let proved = browser
        .send(&back, "/second-factor/totp", &[("code", &totp(&alice.seed, app.now() + 30))])
        .await;
    assert_eq!(proved.header("location"), "/account/device?user_code=BCDF");

    for next in ["https://example.com", "//example.com", "/%5Cexample.com", "/v2/"] {
        assert_eq!(
            browser.call("GET", &format!("/account/sign-in?next={next}")).await.header("location"),
            "/account"
        );
    }
}

#[tokio::test]
async fn a_stale_session_is_asked_for_a_factor_before_one_is_removed() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.with_totp(app.now()).await;
    let (paper, portal) = (alice.recovery_codes().await, app.browser("/account", &alice).await);
    app.wait(10 * MINUTE).await;
    let remove = async || portal.submit("/security", "/security/totp/remove", &[]).await;
    remove().await.saying("Nothing was changed yet").saying("authenticate again");
    let proof = [("code", &*paper[0])];
    portal
        .submit("/second-factor?next=/account/security", "/second-factor/recovery", &proof)
        .await
        .saying("9 left");
    remove().await.saying("The factor was removed");
}

#[tokio::test]
async fn a_pull_token_for_an_outsider_pulls_one_repository_until_it_expires() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    for name in ["alice/app", "alice/other"] {
        alice.docker().await.push(name).await.is(201);
    }
    let page = alice.repository_path("alice/app").await.replace("/v1", "");
    let fields = [
        ("purpose", "pull"),
        ("repository", "alice/app"),
        ("tag", "latest"),
        ("label", "Contractor"),
        ("expires", "1h"),
    ];
    let browser = app.browser("/account", &alice).await;
    browser.open(&page).await.saying(r#"name="tag" value="latest""#);
    let shown = browser.submit(&page, "/tokens", &fields).await;
    let outsider = Docker(app.site.basic("alice", &token_on(&shown)));
    shown.saying(&format!("docker pull {}/alice/app:latest", app.site.public));

    outsider.pull("alice/app").await.is(200);
    outsider.pull("alice/other").await.is(403);
    outsider.push("alice/app").await.is(403);
    app.wait(HOUR).await;
    outsider.0.get("/auth/token").await.is(401);
}

#[tokio::test]
async fn a_token_never_expires_only_when_that_is_chosen() {
    let app = TestApp::new().await;
    let portal = app.browser("/account", &app.user("alice").await).await;
    portal.submit("/tokens", "/tokens", &[("purpose", "pull")]).await.saying("expires in 90 days");
    portal
        .submit("/tokens", "/tokens", &[("purpose", "pull"), ("expires", "never")])
        .await
        .saying("never expires");
}

#[tokio::test]
async fn a_contact_sees_only_what_the_grant_covers_and_the_owner_sees_that_they_looked() {
    let app = TestApp::new().await;
    let owner = app.user("owner").await;
    let friend = owner.befriend(app.user("friend").await).await;
    let recording =
        owner.record_with(json!({"notes": "for my eyes"}), json!({"media_type": "audio"})).await;
    let recording = recording.finish(&["sound"]).await;
    owner
        .post(&recording.path("/checkins"), json!({"latitude": 12.5, "longitude": 1}))
        .await
        .is(201);
    let (owners, friends) =
        (app.browser("/account", &owner).await, app.browser("/account", &friend.user).await);
    let (own, shared) = (
        format!("/incidents/{}", recording.incident_id),
        format!("/shared/{}", recording.incident_id),
    );
    let sees = async || {
        let text = friends.open(&shared).await.is(200).text();
        ["12.50000", "/download", "for my eyes"].map(|it| text.contains(it))
    };

    friends.open(&shared).await.is(404);
    let grant = recording.grant(&friend, json!({"stream_id": recording.stream_id})).await;
    assert_eq!(sees().await, [false, true, false]);
    owners
        .submit(&own, &format!("/sharing-grants/{grant}/revoke"), &[])
        .await
        .saying("for my eyes");
    recording.grant(&friend, json!({"data_class": "metadata"})).await;
    assert_eq!(sees().await, [true, false, false]);
    friends.open(&own).await.is(404);
    owners.open(&format!("{own}/visits")).await.saying("friend").saying("Looked at it");
}

#[tokio::test]
async fn an_unknown_page_is_a_page_for_a_browser_and_json_for_a_program() {
    let app = TestApp::new().await;
    app.anonymous()
        .get("/nothing")
        .header("accept", "text/html")
        .await
        .is(404)
        .saying("<h1>There is nothing here");
    app.anonymous().get("/nothing").await.fails(404, "not_found");
    app.anonymous().get("/v1/nothing").header("accept", "text/html").await.fails(404, "not_found");
}

#[tokio::test]
async fn the_server_has_its_own_name_and_says_how_to_reach_its_operator() {
    let settings = [
        ("DISPLAY_NAME", "Acme <Images>"),
        ("OPERATOR_CONTACT", "help@example.com"),
        ("REGISTRATION__MODE", "open"),
    ];
    let (app, mail) = TestApp::with_mail(&settings).await;
    let page = app.visitor("/account").open("/sign-in").await;
    page.saying("· Acme &#60;Images&#62;</title>").saying(r#"href="mailto:help@example.com""#);
    crate::identity::registration::register(&app, "alice", "alice@example.com").await.is(202);
    let email = mail.one(&app).await;
    assert!(email.header("Subject").contains("Acme <Images>"), "{email:?}");
    TestApp::new()
        .await
        .anonymous()
        .get("/")
        .await
        .saying("· Purser</title>")
        .lacks(&["operator:"]);
}
