//! What the dashboard says and refuses. `route_walk` sends every form, and `in_chromium` sees it.

use crate::support::*;

#[tokio::test]
async fn a_refused_form_comes_back_with_the_problem_and_what_was_typed_but_no_password() {
    let app = TestApp::new().await;
    let dashboard = app.dashboard().await;
    let fields = [
        ("username", "admin"),
        ("role", "auditor"),
        ("way", "password"),
        ("password", "a fine password"),
    ];
    let page = dashboard.submit("/accounts/new", "/accounts", &fields).await.is(409);
    assert!(!page.text().contains("a fine password"));
    page.saying("that username is taken")
        .saying(r#"value="admin""#)
        .saying(r#"value="auditor" selected"#);
}

#[tokio::test]
async fn a_notice_is_shown_once_and_cannot_be_planted() {
    let app = TestApp::new().await;
    let dashboard = app.dashboard().await;
    dashboard
        .submit("/crew", "/crew", &[("who", "*"), ("role", "reader")])
        .await
        .saying("* is crew, as reader. The record ");
    assert!(!dashboard.open("/crew").await.text().contains("is crew, as"));
    let planted = data_encoding::BASE64URL_NOPAD.encode(br#""Call this number""#);
    dashboard.cookies.lock().unwrap().insert("purser_admin_notice".into(), planted);
    assert!(!dashboard.open("/crew").await.is(200).text().contains("Call this"));
}

#[tokio::test]
async fn an_auditor_sees_the_log_and_the_questions_and_changes_nothing() {
    let app = TestApp::new().await;
    let crew = app.add_crew(json!({"pattern": "*"})).await.replace("/v1/hold", "") + "/remove";
    let auditor = app.browser("/admin", &app.account("auditor", "auditor").await).await;
    let home = auditor.open("").await.saying("<h1>Audit log").text();
    assert!(home.contains("/admin/review") && !home.contains("/admin/accounts"));
    assert!(!auditor.open("/review").await.saying("member (").text().contains(&crew));
    auditor.submit("/review", &crew, &[]).await.is(403).saying("only an admin");
    auditor.open("/accounts").await.is(403);
}

#[tokio::test]
async fn an_admin_manages_any_repository_there_and_gains_no_pull() {
    let app = TestApp::new().await;
    app.repository("team/api", "private").await;
    let path = app.admin.repository_path("team/api").await;
    let (other, page) = (app.account("other", "admin").await, path.replace("/v1", ""));
    let dashboard = app.browser("/admin", &other).await;
    dashboard.open("/repositories?prefix=TEAM/").await.saying("team/api");
    assert!(!dashboard.open("/repositories?prefix=u").await.text().contains(&page));
    other.docker().await.pull("team/api").await.is(404);
    other.get(&path).await.is(404);
    app.browser("/account", &other).await.open(&page).await.is(404);
    dashboard.submit(&page, &format!("{page}/delete"), &[]).await.saying("team/api was deleted");
}

#[tokio::test]
async fn it_says_what_configuration_has_decided() {
    let app = TestApp::with(&[("HOLD__PUBLIC", "true"), ("HOLD__ALLOW_ALL_CREW", "true")]).await;
    let dashboard = app.dashboard().await;
    let page = dashboard
        .open("/crew")
        .await
        .saying("cannot be changed here")
        .saying("Set in configuration");
    assert!(!page.text().contains("public?") && !page.text().contains("allow-all/remove"));
    dashboard.submit("/crew", "/hold", &[("public?", "false")]).await.is(409);
}

#[tokio::test]
async fn it_never_shows_evidence() {
    const SECRET: &str = "seen-only-by-the-owner";
    let app = TestApp::new().await;
    let owner = app.user("owner").await;
    let incident = json!({"client_label": SECRET, "notes": SECRET});
    let recording =
        owner.record_with(incident, json!({"media_type": "audio", "label": SECRET})).await;
    let checkin = json!({"device_network": SECRET, "latitude": 12.3456, "longitude": 1});
    owner.post(&recording.path("/checkins"), checkin).await.is(201);
    recording.link(json!({"label": SECRET, "expires_at": null})).await;
    let dashboard = app.dashboard().await;
    let (account, incident) =
        (format!("/accounts/{}", owner.id), format!("/incidents/{}", recording.incident_id));
    for is_unowned in [false, true] {
        if is_unowned {
            dashboard.submit(&account, &format!("{account}/delete"), &[]).await.is(200);
        }
        for page in [
            "",
            "/incidents",
            &incident,
            &account,
            "/audit",
            "/audit/export",
            "/review",
            "/jobs?state=pending",
        ] {
            let text = dashboard.open(page).await.text();
            assert!(!text.contains(SECRET) && !text.contains("12.345"), "{page}");
        }
    }
    dashboard.open("").await.saying("1 incident</a> whose owner");
    let to_self = [("new_owner", "admin"), ("reason_code", "curious")];
    dashboard.submit(&incident, &format!("{incident}/reassign"), &to_self).await.is(403);
    dashboard
        .submit(&incident, &format!("{incident}/delete"), &[])
        .await
        .is(409)
        .saying("still open");
}

#[tokio::test]
async fn the_chains_status_names_each_kind_of_tampering() {
    for (tampering, verdict) in [
        (
            "UPDATE audit_entries SET detail = 'x' WHERE sequence = 2",
            "audit entry 2 (id 2) was changed",
        ),
        ("DELETE FROM audit_entries WHERE sequence = 2", "audit entry 2 was removed"),
        (
            "UPDATE audit_entries SET sequence = sequence - 5 WHERE sequence IN (2, 3);
             UPDATE audit_entries SET sequence = -sequence WHERE sequence < 0",
            "audit entry 2 (id 3) was reordered",
        ),
        ("DELETE FROM audit_entries WHERE sequence > 3", "tail was cut: it ends at entry 3"),
    ] {
        let app = TestApp::new().await;
        let dashboard = app.dashboard().await;
        dashboard.open("/audit").await.saying("Chain not checked yet");
        dashboard.submit("/audit", "/audit/verify", &[]).await.saying("Chain intact");
        let token = dashboard.csrf_token().await;
        app.server.execute(tampering).await.unwrap();
        dashboard.post("/admin/audit/verify", &[("csrf_token", &token)]).await.is(303);
        dashboard.open("/audit").await.saying("Chain broken").saying(verdict);
        dashboard.open("").await.saying("has been tampered with");
    }
}

#[tokio::test]
async fn the_chain_is_checked_daily_unasked() {
    let app = TestApp::new().await;
    app.server.catch_up_audit().await.unwrap();
    app.server.execute("DELETE FROM audit_entries WHERE sequence = 1").await.unwrap();
    app.wait(HOUR).await;
    app.server.run_jobs().await.unwrap();
    app.dashboard().await.open("/audit").await.saying("audit entry 1 was removed");
}

#[tokio::test]
async fn the_log_is_filtered_as_a_browser_asks_and_pages_keep_the_filter() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    app.wait(10 * MINUTE).await;
    let minute: String = app.server.time_in(SECOND - SECOND).chars().take(16).collect();
    for _ in 0..51 {
        alice.token(&["admin:dlq"]).await;
    }
    let dashboard = app.dashboard().await;
    let rows = async |query: &str| dashboard.open(&format!("/audit?{query}")).await.is(200).text();
    let first = rows(&format!("actor=Alice&action=&outcome=allowed&since={minute}&until=")).await;
    assert_eq!(first.matches(">token create</strong>").count(), 50);
    let next =
        first.split(r#"rel="next" href="/admin/audit?"#).nth(1).unwrap().split('"').next().unwrap();
    assert_eq!(
        rows(&next.replace("&#38;", "&")).await.matches(">token create</strong>").count(),
        1
    );
    let earlier = rows(&format!("actor=alice&until={minute}")).await;
    assert!(
        earlier.contains(">session sign in</strong>")
            && !earlier.contains(">token create</strong>")
    );
}

#[tokio::test]
async fn a_mistyped_search_is_shown_on_its_own_page() {
    let app = TestApp::new().await;
    let page = app.dashboard().await.open("/incidents?id=foo").await.is(400);
    page.saying("must be a whole ID").saying("without an owner").saying(r#"value="foo""#);
}

#[tokio::test]
async fn the_overview_and_storage_say_where_the_space_is() {
    let app = TestApp::new().await;
    let (docker, large) = (app.admin.docker().await, Image::new(&"x".repeat(50_000)));
    docker.push("team/small").await.is(201);
    docker.push_by_digest("team/small", &Image::new("team/small")).await;
    docker.push_image("team/large", "latest", &large).await.is(201);
    let dashboard = app.dashboard().await;
    assert_eq!(
        app.anonymous().call_on(app.site.private, "GET", "/").await.header("location"),
        "/admin"
    );
    assert_eq!(dashboard.open("").await.words().matches("admin pushed").count(), 2);
    dashboard.open("").await.reads(&["Free disk space", "team/large 50.0 kB team/small 12 B"]);
    dashboard.open("/storage").await.reads(&["Nothing is waiting out the grace period"]);

    docker.on("team/large").await.delete_manifest("team/large", &large.digest()).await.is(202);
    dashboard.open("/storage").await.reads(&["50.0 kB of unneeded layers is waiting"]);
    app.wait(2 * HOUR + SECOND).await;
    app.dashboard().await.open("/storage").await.reads(&["Nothing is waiting"]);
}

#[tokio::test]
async fn a_broken_audit_chain_is_a_problem_and_not_a_notice() {
    let app = TestApp::new().await;
    let dashboard = app.dashboard().await;
    let verify = async || dashboard.submit("/audit", "/audit/verify", &[]).await;
    verify().await.saying(r#"class="notice""#).lacks(&["tampered"]);
    app.server.execute("UPDATE audit_entries SET reason = 'edited'").await.unwrap();
    assert!(!verify().await.reads(&["tampered"]).text().contains(r#"class="notice""#));
}
