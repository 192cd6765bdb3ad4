//! Each audience sees its own half of Purser, and an operator can switch either half off.

use purser::testing::{Route, routes};

use crate::support::*;

const REGISTRY_WORDS: [&str; 8] =
    ["epositor", "docker", "crew", "Crew", " hold", "push", "<code>purser", "egistry"];

fn menu(page: &Answer) -> Vec<String> {
    let text = page.text();
    let menu =
        text.split("aria-label=\"Sections\">").nth(1).unwrap().split("</nav>").next().unwrap();
    menu.split("</a>").filter_map(|link| Some(link.rsplit_once('>')?.1.to_owned())).collect()
}

/// Whether the router knows the route. An unknown path gets a 404 that names no kind of record.
async fn exists(app: &TestApp, route: &Route) -> bool {
    let listener = if route.private { app.site.private } else { app.site.public };
    let call =
        app.anonymous().call_on(listener, &route.method, &route.path.replace(['{', '}'], ""));
    let answer = call.header("accept", "application/json").await;
    answer.status != 404 || !answer.text().contains("no such route")
}

#[tokio::test]
async fn someone_with_no_registry_access_lands_on_safety_and_reads_no_registry_word() {
    let app = TestApp::new().await;
    let ana = app.user("ana").await;
    let (page, recording) = (app.browser("/account", &ana).await, ana.record().await);
    recording.upload(1, b"sound").await.is(201);
    assert_eq!(page.call("GET", "/account").await.header("location"), "/account/safety");
    assert_eq!(
        menu(&page.open("").await),
        ["Safety", "Recordings", "Contacts", "Devices", "Security"]
    );

    let incident = |tab| format!("/incidents/{}{tab}", recording.incident_id);
    let fixed = [
        "",
        "/incidents",
        "/shared",
        "/contacts",
        "/devices",
        "/security",
        "/safety/setup",
        "/safety/key",
        "/safety/device",
    ];
    for path in
        fixed.map(str::to_owned).into_iter().chain(["", "/sharing", "/escalation"].map(incident))
    {
        let text = page.open(&path).await.is(200).text();
        assert_eq!(REGISTRY_WORDS.iter().find(|word| text.contains(*word)), None, "{path}");
    }
}

#[tokio::test]
async fn a_developer_sees_one_entry_for_safety_until_they_use_it() {
    let app = TestApp::new().await;
    let developer = app.crew("dev", "member").await;
    let page = app.browser("/account", &developer).await;
    let safety_entries = async || {
        let menu = menu(&page.open("").await.saying("docker login"));
        menu.into_iter().filter(|it| ["Safety", "Recordings", "Contacts"].contains(&&**it)).count()
    };
    assert_eq!(safety_entries().await, 1);
    developer.publish_key().await;
    assert_eq!(safety_entries().await, 3);
}

#[tokio::test]
async fn a_switch_removes_its_own_routes_and_no_others_and_deletes_nothing() {
    let mut app = TestApp::new().await;
    app.repository("team/app", "private").await;
    let recording = app.admin.record().await.finish(&["sound"]).await;
    let cookies = app.browser("/account", &app.admin).await.cookies.into_inner().unwrap();
    let mut all = routes();
    all.retain(|it| !it.needs_atproto && !it.needs_break_glass && it.method != "HEAD");
    for (evidence, registry) in [(false, true), (true, false), (true, true)] {
        let (on, off) = (evidence.to_string(), registry.to_string());
        app = app.restart_with(&[("EVIDENCE__ENABLED", &on), ("REGISTRY__ENABLED", &off)]).await;
        for route in &all {
            let expected =
                (evidence || !route.needs_evidence) && (registry || !route.needs_registry);
            assert_eq!(exists(&app, route).await, expected, "{route:?}");
        }
        let browser = app.visitor("/account");
        browser.cookies.lock().unwrap().clone_from(&cookies);
        let menu = menu(&browser.open("").await).join(" ");
        assert_eq!((menu.contains("Safety"), menu.contains("Repositories")), (evidence, registry));
    }
    app.admin.get(&recording.stream_path("/download")).await.is(200);
    app.admin.get("/v1/repositories").await.saying("team/app");
    for (prefix, is_evidence) in [
        ("/v1/incidents", true),
        ("/i/", true),
        ("/account/safety", true),
        ("/v2", false),
        ("/v1/repositor", false),
    ] {
        for route in all.iter().filter(|it| it.path.starts_with(prefix)) {
            assert_eq!(
                (route.needs_evidence, route.needs_registry),
                (is_evidence, !is_evidence),
                "{route:?}"
            );
        }
    }
}

#[tokio::test]
async fn switching_evidence_off_warns_of_running_timers_which_fire_once_it_is_back() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    recording.escalate(json!({"trigger": "missed_checkin", "interval_seconds": 60})).await.is(200);
    let app = app.restart_with(&[("EVIDENCE__ENABLED", "false")]).await;
    app.wait(HOUR).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.problems().await, ["timers_paused"]);
    app.dashboard().await.open("").await.saying("paused 1 check-in timer");

    let app = app.restart_with(&[("EVIDENCE__ENABLED", "true")]).await;
    app.wait(HOUR).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(recording.by(&app.admin).escalation().await["state"], "fired");
    assert!(app.problems().await.is_empty());
}

#[tokio::test]
async fn login_makes_no_recorder_token_when_evidence_is_off() {
    for (enabled, has_token) in [("true", true), ("false", false)] {
        let home =
            Home::new(&[("SECOND_FACTOR__REQUIRED_FOR", "[]"), ("EVIDENCE__ENABLED", enabled)])
                .await;
        let server = home.serve("--init").await;
        let terminal = Terminal::of(&home, &server, "dev").await;
        assert_eq!(
            home.purser("token list dev").await.succeeds().contains("incidents:capture"),
            has_token
        );
        terminal.purser("logout").await.succeeds();
    }
}
