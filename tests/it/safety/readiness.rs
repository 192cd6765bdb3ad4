//! What pages, the API and emails say about who is alerted, and whether it is true.

use std::time::Duration;

use crate::support::*;

struct Scene {
    app: TestApp,
    mail: Sink,
    ana: User,
    ben: Contact,
    page: Browser,
}

fn hourly() -> Value {
    json!({"trigger": "missed_checkin", "interval_seconds": 3600, "grace_seconds": 300})
}

#[track_caller]
fn lacks(answer: Answer, words: &str) -> Answer {
    assert!(!answer.text().contains(words), "{words:?} is in {}", answer.text());
    answer
}

impl Scene {
    async fn new() -> Self {
        let (app, mail) = TestApp::with_mail(&[]).await;
        let ana = mail.user(&app, "ana").await;
        ana.patch("/v1/account", json!({"display_name": "Ana"})).await.is(200);
        let ben = ana.befriend(mail.user(&app, "ben").await).await;
        assert_eq!(mail.subjects(&app).await, ["ben: ana asks you to be a trusted contact"]);
        Self { page: app.browser("/account", &ana).await, app, mail, ana, ben }
    }

    async fn alerts_ben_in_emergencies(&self) {
        let default = json!({"trigger": "on_start", "contact_ids": [self.ben.contact_id]});
        self.ana.set_default("emergency", default).await.is(200);
    }

    async fn letter_to(&self, name: &str) -> ReceivedEmail {
        let mut letters = self.mail.all(&self.app).await.into_iter();
        letters.find(|it| it.header("To").starts_with(name)).unwrap()
    }

    async fn record(&self, incident: Value) -> Recording {
        self.ana.record_with(incident, json!({"media_type": "audio"})).await
    }
}

#[tokio::test]
async fn a_timer_with_nobody_to_alert_says_so_on_every_page_and_in_its_reminder() {
    let scene = Scene::new().await;
    let recording = scene.ana.record().await;
    recording.escalate(hourly()).await.is(200);
    let own_page = format!("/incidents/{}/escalation", recording.incident_id);
    for path in ["/safety", &own_page] {
        lacks(scene.page.open(path).await.saying("This timer alerts nobody"), "will be alerted");
    }
    scene.app.wait(HOUR).await;
    assert!(scene.letter_to("ana").await.0.contains("NOBODY will be"));

    recording.grant_on_escalation(&scene.ben).await;
    for path in ["/safety", &own_page] {
        let page = scene.page.open(path).await.saying("<bdi>ben</bdi> will be alerted");
        page.saying("ben cannot play this recording");
    }
    scene.ben.delete("/v1/account/alert-address").await.is(204);
    scene.page.open("/safety").await.saying("This timer emails nobody").saying("no email address");
}

#[tokio::test]
async fn an_overdue_check_in_heads_every_page() {
    let scene = Scene::new().await;
    let recording = scene.ana.record().await;
    recording.escalate(hourly()).await.is(200);
    lacks(scene.page.open("/contacts").await, "overdue");
    scene.app.wait(HOUR + SECOND).await;
    scene.app.server.run_jobs().await.unwrap();
    for path in ["/contacts", "/safety", "/devices"] {
        let page = scene.page.open(path).await.text();
        assert!(
            page.find("check-in is overdue").unwrap()
                < page.find("If you record").unwrap_or(usize::MAX)
        );
    }
    recording.confirm_safe().await.is(200);
    lacks(scene.page.open("/contacts").await, "overdue");
}

#[tokio::test]
async fn a_device_learns_whom_each_mode_alerts_but_not_their_names() {
    let scene = Scene::new().await;
    scene.alerts_ben_in_emergencies().await;
    let device = scene.ana.token(&["incidents:capture"]).await.1;
    let modes = lacks(device.get("/v1/readiness").await.is(200), "ben").each("modes", "summary");
    assert_eq!(modes[..2], ["Alerts 1 contact immediately.", "Alerts nobody."]);
    let own = scene.ana.get("/v1/readiness").await;
    assert_eq!(own.at("/modes/0/recipients/0/playback"), "unlisted");

    let recording = device
        .record_with(json!({"incident_mode": "emergency"}), json!({"media_type": "audio"}))
        .await;
    scene.app.server.run_jobs().await.unwrap();
    let report = lacks(device.get(&recording.path("/readiness")).await.is(200), "ben");
    assert_eq!(report.at("/readiness/summary"), "An alert has gone out to 1 contact.");
    report.saying("A contact cannot play this recording");
}

#[tokio::test]
async fn a_contact_counts_as_able_to_play_only_once_the_list_vouches_for_their_key() {
    let app = TestApp::new().await;
    let (ana, ben) = (app.user("ana").await, app.user("ben").await);
    let link = ana.invitation_link().await;
    for user in [&ana, &ben] {
        user.publish_real_key().await;
    }
    ben.accept(&link).await.is(204);
    let playback = async || ana.get("/v1/readiness").await.at("/modes/0/recipients/0/playback");
    assert_eq!(playback().await, "unlisted");
    ana.put("/v1/verified-contacts", list_change(json!([]), &[&link.id], None)).await.is(204);
    assert_eq!(playback().await, "ready");
    ana.get("/v1/readiness")
        .await
        .saying("Emails nobody.")
        .saying("This server cannot send email.");
}

#[tokio::test]
async fn no_page_promises_an_alert_that_cannot_be_emailed() {
    let app = TestApp::new().await;
    app.contact_only(&app.admin, "Ben").await;
    let owner = app.browser("/account", &app.admin).await;
    owner.open("/safety").await.saying("none of them can be emailed");
    lacks(owner.open("/safety/setup").await.saying("they get no alert"), "link is alerted");
    lacks(app.anonymous().get("/join").await.saying("will not alert you"), "are alerted");

    let (app, mail) = TestApp::with_mail(&[]).await;
    app.contact_only(&app.admin, "Ben").await.open("").await.saying("no alert until you add");
    let cleo = app.browser("/account", &mail.user(&app, "cleo").await).await;
    lacks(cleo.open("/shared").await, "no alert until");
}

#[tokio::test]
async fn an_alert_says_whether_its_reader_can_play() {
    for (has_key, expected) in [(true, "You can play the recording"), (false, "You cannot play")] {
        let scene = Scene::new().await;
        let recording = scene.ana.record().await;
        let grant_id = recording.grant_on_escalation(&scene.ben).await;
        if has_key {
            recording.wrap(json!({"grant_id": grant_id})).await.is(201);
        }
        recording.escalate(json!({"trigger": "on_start"})).await.is(200);
        let alert = scene.letter_to("ben").await;
        assert!(alert.0.contains(expected), "{alert:?}");
    }
}

#[tokio::test]
async fn an_alert_that_precedes_its_keys_promises_only_what_the_device_has_promised() {
    let scene = Scene::new().await;
    scene.alerts_ben_in_emergencies().await;
    let key_id = scene.ben.key_path.rsplit('/').next();
    for (keys, expected) in
        [(json!([key_id]), "You can play the recording"), (json!([]), "may not have encrypted")]
    {
        scene
            .ana
            .post("/v1/incidents", json!({"incident_mode": "emergency", "encrypted_for": keys}))
            .await
            .is(201);
        let alert = scene.letter_to("ben").await;
        assert!(alert.0.contains(expected), "{alert:?}");
    }
}

#[tokio::test]
async fn a_recording_made_offline_keeps_its_start_and_the_alert_gives_both_times_locally() {
    let scene = Scene::new().await;
    scene.alerts_ben_in_emergencies().await;
    scene.ben.patch("/v1/account", json!({"time_zone": "Asia/Kolkata"})).await.is(200);
    scene.ben.patch("/v1/account", json!({"time_zone": "Nowhere/Town"})).await.is(400);
    let recording = scene
        .record(json!({"incident_mode": "emergency", "started_at": "2026-03-04T19:00:00Z"}))
        .await;

    let alert = scene.letter_to("ben").await.0;
    assert!(alert.contains("raised an alert at 00:30 IST on 5 March 2026"), "{alert}");
    assert!(alert.contains("did not reach the server until"), "{alert}");
    let incident = scene.ana.get(&recording.path("")).await;
    assert_eq!(incident.at("/incident/started_at"), "2026-03-04T19:00:00Z");
    assert_eq!(incident.at("/incident/created_at"), scene.app.server.time_in(Duration::ZERO));

    let ahead = scene.record(json!({"started_at": "2999-01-01T00:00:00Z"})).await;
    let ahead = scene.ana.get(&ahead.path("")).await;
    assert_eq!(ahead.at("/incident/started_at"), ahead.at("/incident/created_at"));
}

#[tokio::test]
async fn a_practice_is_marked_as_one_wherever_it_appears() {
    let scene = Scene::new().await;
    scene.alerts_ben_in_emergencies().await;
    let practice = scene.record(json!({"incident_mode": "emergency", "practice": true})).await;
    let subjects = scene.mail.subjects(&scene.app).await;
    assert_eq!(
        subjects,
        ["ana: Your practice alert", "ben: Practice alert from Ana: no help is needed"]
    );
    let bens = scene.app.browser("/account", &scene.ben.user).await;
    let page = bens.open(&format!("/shared/{}", practice.incident_id)).await;
    lacks(page.saying("Ana is testing their alerts"), "raised an alert");

    let real = scene.record(json!({"incident_mode": "emergency"})).await;
    assert_eq!(scene.letter_to("ben").await.header("Subject"), "Ana may need your help");
    lacks(
        bens.open(&format!("/shared/{}", real.incident_id)).await.saying("raised an alert"),
        "ractice",
    );
}

#[tokio::test]
async fn a_timer_needs_no_recording_and_a_link_names_whoever_missed_it() {
    let scene = Scene::new().await;
    let start = [("trigger", "missed_checkin"), ("interval", "20 minutes"), ("grace", "1 minute")];
    scene.page.submit("/safety", "/safety/timers", &start).await.is(400);
    let start = [&start[..], &[("contact_ids[]", &*scene.ben.contact_id)]].concat();
    scene
        .page
        .submit("/safety", "/safety/timers", &start)
        .await
        .saying("<bdi>ben</bdi> will be alerted");
    let id = scene.ana.get("/v1/incidents").await.at("/incidents/0/id");
    let timer =
        Recording { by: scene.ana.session.clone(), incident_id: id, stream_id: String::new() };

    scene.app.wait(22 * MINUTE).await;
    assert!(scene.letter_to("ben").await.0.contains("timer only, so there is no recording"));
    scene
        .page
        .open("/safety")
        .await
        .saying("The alert went out")
        .saying("<bdi>ben</bdi> can now see");
    for (link, headline) in [
        (json!({"shown_name": "Mum"}), "Mum missed a check-in"),
        (json!({}), "Someone missed a check-in"),
    ] {
        let page =
            scene.app.anonymous().get(&format!("/i/{}", timer.link(link).await.at("/token"))).await;
        lacks(lacks(lacks(page.saying(headline), "closed"), "stopped"), "Ana");
    }
}

#[tokio::test]
async fn an_unknown_reading_costs_nothing_else_and_a_position_has_the_age_of_its_fix() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    let (link, earlier) = (recording.viewer(true).await, app.server.time_in(Duration::ZERO));
    let check_in =
        async |fields| recording.by.post(&recording.path("/checkins"), fields).await.is(201);
    app.wait(10 * MINUTE).await;
    for (field, unknown) in [
        ("device_battery_percent", json!(-1)),
        ("device_battery_percent", json!(255)),
        ("accuracy_meters", json!(-1)),
        ("device_network", json!("")),
    ] {
        let stored = check_in(
            json!({field: unknown, "latitude": 1.5, "longitude": 2.5, "observed_at": earlier}),
        )
        .await;
        assert_eq!(
            (&stored.json()[field], &stored.json()["latitude"]),
            (&Value::Null, &json!(1.5))
        );
    }
    let page = async || app.anonymous().get(&link).await;
    page().await.saying("1.50000, 2.50000").saying("data-age>10 minutes ago");

    check_in(json!({"latitude": 3, "longitude": 4})).await;
    check_in(json!({"latitude": 5, "longitude": 6, "observed_at": earlier})).await;
    check_in(json!({"latitude": 91, "longitude": 0, "device_battery_percent": 7}))
        .await
        .saying("latitude: must be");
    page().await.saying("3.00000, 4.00000").saying("data-age>just now").saying("7%, low");
}

#[tokio::test]
async fn an_interrupted_recording_is_never_called_failed() {
    let scene = Scene::new().await;
    let recording = scene.ana.record().await;
    recording.upload(1, b"one").await.is(201);
    scene.ana.post(&recording.stream_path("/fail"), json!({})).await.is(200);
    let own = scene.page.open(&format!("/incidents/{}", recording.incident_id)).await;
    for page in [own, scene.app.anonymous().get(&recording.viewer(true).await).await] {
        lacks(page.saying("Interrupted").saying("data-play="), "ailed");
    }
}

#[tokio::test]
async fn sharing_twice_is_one_grant_and_removing_access_removes_all_of_it() {
    let scene = Scene::new().await;
    let (recording, ben) = (scene.ana.record().await, &scene.ben);
    let first = recording.grant(ben, json!({})).await;
    recording.wrap(json!({"grant_id": first})).await.is(201);
    assert_eq!(scene.mail.subjects(&scene.app).await, ["ben: Ana shared something with you"]);
    recording.grant(ben, json!({})).await;
    assert_eq!(scene.app.count("sharing_grants WHERE state = 'active'").await, 1);
    assert_eq!(
        ben.get(&shared(&recording.path("/wrapped-keys")))
            .await
            .each("wrapped_keys", "media_key_id"),
        ["mk_1"]
    );
    assert!(scene.mail.subjects(&scene.app).await.is_empty());

    // A program can still give one contact several different grants.
    let narrow = recording.grant(ben, json!({"data_class": "metadata"})).await;
    assert_eq!(scene.app.count("sharing_grants WHERE state = 'active'").await, 2);
    let page = format!("/incidents/{}/sharing", recording.incident_id);
    scene
        .page
        .submit(&page, &format!("/sharing-grants/{narrow}/revoke"), &[])
        .await
        .saying("not shared with any contact");
    ben.get(&shared(&recording.path(""))).await.is(404);
}

#[tokio::test]
async fn a_recording_is_listed_by_mode_start_and_length_and_can_be_renamed() {
    let scene = Scene::new().await;
    let recording = scene.record(json!({"incident_mode": "interaction_record"})).await;
    recording.upload(1, b"two seconds").await.is(201);
    let listed = scene.page.open("/incidents").await.saying("data-local").saying("0:02 long");
    lacks(listed.saying("Encounter"), "Incident of");

    let path = format!("/incidents/{}", recording.incident_id);
    let renamed = scene
        .page
        .submit(&path, &format!("{path}/name"), &[("client_label", "At the <gate>")])
        .await;
    renamed.saying(r#"value="At the &#60;gate&#62;""#);
    let device = scene.ana.token(&["incidents:capture"]).await.1;
    device.patch(&recording.path(""), json!({"client_label": "hidden"})).await.is(403);
}

#[tokio::test]
async fn a_form_reopens_with_its_saved_values() {
    let scene = Scene::new().await;
    let cleo = scene.ana.befriend(scene.app.user("cleo").await).await;
    let plan = json!({"trigger": "missed_checkin", "interval_seconds": 2700, "grace_seconds": 120});
    let mut default = plan.clone();
    default["contact_ids"] = json!([cleo.contact_id]);
    scene.ana.set_default("safety_check", default).await.is(200);
    let recording = scene.ana.record().await;
    recording.escalate(plan).await.is(200);

    let own_timer = format!("/incidents/{}/escalation", recording.incident_id);
    for path in ["/safety/defaults?incident_mode=safety_check", "/safety", &own_timer] {
        let page = scene
            .page
            .open(path)
            .await
            .saying(r#"value="45 minutes""#)
            .saying(r#"value="2 minutes""#);
        if path != own_timer {
            let page = page.saying(&format!(r#"{}" checked"#, cleo.contact_id));
            lacks(page, &format!(r#"{}" checked"#, scene.ben.contact_id));
        }
    }
}
