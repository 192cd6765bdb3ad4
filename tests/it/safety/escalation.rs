//! The timer, and what does and does not move it, on a clock that the test moves.

use crate::support::*;

const REMINDER: &str = "ana: Are you safe? Check in now";
const FIRING: [&str; 2] = ["ana: Your incident has escalated", "ben: ana missed a safety check-in"];

struct Scene {
    app: TestApp,
    mail: Sink,
    ana: User,
    device: Caller,
    ben: Contact,
}

fn hourly() -> Value {
    json!({"trigger": "missed_checkin", "interval_seconds": 3600, "grace_seconds": 60})
}

impl Scene {
    async fn new(settings: &[(&str, &str)]) -> Self {
        let (app, mail) = TestApp::with_mail(settings).await;
        let ana = mail.user(&app, "ana").await;
        let ben = ana.befriend(mail.user(&app, "ben").await).await;
        mail.all(&app).await;
        Self { device: ana.token(&["incidents:capture"]).await.1, app, mail, ana, ben }
    }

    /// Opened by the device, with a dormant grant for Ben and an hourly timer.
    async fn armed(&self) -> Recording {
        let secrets = json!({"client_label": "the canal", "notes": "behind the mill"});
        let recording =
            self.device.record_with(secrets, json!({"media_type": "audio"})).await.by(&self.ana);
        let grant_id = recording.grant_on_escalation(&self.ben).await;
        recording.by(&self.device).wrap(json!({"grant_id": grant_id})).await.is(201);
        recording.escalate(hourly()).await.is(200);
        recording
    }

    async fn in_mode(&self, mode: &str) -> Recording {
        self.device
            .record_with(json!({"incident_mode": mode}), json!({"media_type": "audio"}))
            .await
    }

    async fn set_default(&self, mode: &str, mut plan: Value) {
        plan["contact_ids"] = json!([self.ben.contact_id]);
        self.ana.set_default(mode, plan).await.is(200);
    }

    async fn mail_after(&self, duration: std::time::Duration) -> Vec<String> {
        self.app.wait(duration).await;
        self.mail.subjects(&self.app).await
    }

    async fn ben_reaches(&self, recording: &Recording) -> bool {
        self.ben.get(&shared(&recording.path(""))).await.status == 200
    }
}

#[tokio::test]
async fn a_missed_checkin_reminds_and_then_opens_the_grants_once() {
    let scene = Scene::new(&[]).await;
    let (recording, app) = (scene.armed().await, &scene.app);
    recording
        .by
        .post(&recording.path("/checkins"), json!({"latitude": 51.50731, "longitude": 4.2}))
        .await
        .is(201);
    assert_eq!(recording.escalation().await["fires_at"], app.server.time_in(HOUR + MINUTE));
    let keys = async || {
        scene.ben.get(&shared(&recording.path("/wrapped-keys"))).await.json()["wrapped_keys"]
            .as_array()
            .unwrap()
            .len()
    };

    assert!(scene.mail_after(HOUR - SECOND).await.is_empty());
    assert_eq!(recording.escalation().await["state"], "armed");
    assert_eq!(scene.mail_after(SECOND).await, [REMINDER]);
    assert!(scene.mail_after(MINUTE - SECOND).await.is_empty());
    assert_eq!(recording.escalation().await["state"], "grace");
    assert_eq!((scene.ben_reaches(&recording).await, keys().await), (false, 0));

    app.wait(SECOND).await;
    let letters = scene.mail.all(app).await;
    assert_eq!((letters.len(), scene.ben_reaches(&recording).await, keys().await), (2, true, 1));
    let alert = letters.iter().find(|it| it.header("To") == "ben@example.com").unwrap();
    assert!(
        alert.0.contains(&format!("/account/shared/{}", recording.incident_id))
            && alert.0.contains("emergency number")
    );
    for secret in ["canal", "mill", "51.5"] {
        assert!(letters.iter().all(|it| !it.0.contains(secret) && it.0.is_ascii()), "{secret}");
    }

    assert!(scene.mail_after(HOUR).await.is_empty());
    for again in [
        recording.confirm_safe(),
        recording.escalate(hourly()),
        scene.ana.delete(&recording.path("/escalation")),
    ] {
        again.await.fails(409, "escalation_fired");
    }
    let fired = app.audit("action=escalation.fire").await;
    assert_eq!((fired.len(), &fired[0]["detail"]), (1, &json!("contacts: 1, mailed: 1")));
}

#[tokio::test]
async fn the_owner_restarts_it_or_cancels_it() {
    let scene = Scene::new(&[]).await;
    let recording = scene.armed().await;
    assert_eq!(scene.mail_after(HOUR).await, [REMINDER]);
    assert_eq!(recording.confirm_safe().await.is(200).at("/escalation/state"), "armed");
    assert!(scene.mail_after(HOUR - SECOND).await.is_empty());

    assert_eq!(
        scene.ana.delete(&recording.path("/escalation")).await.is(200).at("/escalation/state"),
        "cancelled"
    );
    assert!(scene.mail_after(2 * HOUR).await.is_empty());
    assert!(!scene.ben_reaches(&recording).await);
    recording.confirm_safe().await.fails(409, "invalid_state");

    recording.escalate(hourly()).await.is(200);
    // A server that was down for the whole grace period is not late a second time.
    assert_eq!(scene.mail_after(HOUR + MINUTE).await, FIRING);
}

#[tokio::test]
async fn nothing_but_the_owners_verified_session_moves_it() {
    let scene = Scene::new(&[("EVIDENCE__RETENTION", "1s")]).await;
    let (recording, app) = (scene.armed().await, &scene.app);
    let (_, every_scope) = scene.ana.token(&["incidents:capture", "incidents:read"]).await;
    scene.ana.clone().with_totp(app.now()).await;
    let unproved = app.site.login("ana").await;
    app.wait(HOUR).await;
    let others = [
        (&scene.device, 403),
        (&every_scope, 403),
        (&*unproved, 403),
        (&*scene.ben, 404),
        (&*app.admin, 404),
    ];
    for (caller, status) in others {
        let theirs = recording.by(caller);
        for attempt in [
            theirs.confirm_safe(),
            theirs.escalate(hourly()),
            caller.delete(&theirs.path("/escalation")),
            theirs.delete(),
        ] {
            attempt.await.is(status);
        }
    }
    assert!(!app.audit("action=escalation.cancel&outcome=denied").await.is_empty());

    let on_device = recording.by(&scene.device);
    on_device.by.post(&recording.path("/checkins"), json!({})).await.is(201);
    on_device.upload(1, b"sound").await.is(201);
    on_device.close().await.is(200);
    // Housekeeping is due too, and must not take the closed incident away from under its timer.
    assert_eq!(scene.mail_after(2 * SECOND).await, [REMINDER]);
    assert_eq!(scene.mail_after(MINUTE).await, FIRING);
    assert!(scene.ben_reaches(&recording).await);
}

#[tokio::test]
async fn a_stale_session_can_say_that_it_is_safe_and_cannot_defuse_it() {
    let scene = Scene::new(&[("TRUST__MINIMUM", "70")]).await;
    let recording = scene.armed().await;
    scene.app.wait(HOUR).await;
    let every = |seconds| json!({"trigger": "missed_checkin", "interval_seconds": seconds, "grace_seconds": 60});
    let grant_id =
        scene.ana.get(&recording.path("/sharing-grants")).await.at("/sharing_grants/0/grant_id");
    let key_id =
        scene.ana.get(&recording.path("/wrapped-keys")).await.at("/wrapped_keys/0/wrapped_key_id");
    let revoke = |path: &str| scene.ana.post(&format!("{path}/revoke"), json!({}));
    for attempt in [
        revoke(&format!("/v1/sharing-grants/{grant_id}")),
        revoke(&format!("/v1/wrapped-keys/{key_id}")),
        revoke(&scene.ben.relationship_path),
        revoke(&scene.ben.key_path),
        scene.ana.delete(&recording.path("/escalation")),
        recording.escalate(every(3601)),
        scene.ana.delete("/v1/escalation-defaults/emergency"),
    ] {
        attempt.await.fails(403, "step_up_required");
    }
    recording.confirm_safe().await.is(200);
    recording.escalate(every(60)).await.is(200);
    scene.app.site.login("ana").await.delete(&recording.path("/escalation")).await.is(200);
    revoke(&scene.ben.relationship_path).await.is(200);
}

#[tokio::test]
async fn one_button_steers_all_of_an_accounts_timers_and_no_others() {
    let scene = Scene::new(&[("TRUST__MINIMUM", "70")]).await;
    let (app, hers) = (&scene.app, [scene.armed().await, scene.armed().await]);
    let his = scene.ben.record().await;
    his.escalate(hourly()).await.is(200);
    let stale = app.browser("/account", &scene.ana).await;
    let states = async || {
        let states =
            [&hers[0], &hers[1], &his].map(async |it| it.escalation().await["state"].take());
        futures_util::future::join_all(states).await
    };
    scene.mail_after(HOUR).await;

    stale.send("/safety", "/safety/cancel", &[]).await;
    assert_eq!(states().await, ["grace"; 3]);
    stale.send("/safety", "/safety/confirm", &[]).await.is(303);
    assert_eq!(states().await, ["armed", "armed", "grace"]);
    app.browser("/account", &scene.ana).await.send("/safety", "/safety/cancel", &[]).await.is(303);
    assert_eq!(states().await, ["cancelled", "cancelled", "grace"]);
}

#[tokio::test]
async fn no_label_alone_grants_anything() {
    let scene = Scene::new(&[]).await;
    scene.set_default("safety_check", json!({"trigger": "on_start"})).await;
    let mut recordings = Vec::new();
    for policy in [
        "trusted_contacts_on_start",
        "trusted_contacts_on_missed_checkin",
        "urgent_trusted_contact_alert",
    ] {
        let labels = json!({"incident_mode": "emergency", "escalation_policy": policy, "sharing_state": "trusted_contact_access"});
        let recording =
            scene.device.record_with(labels, json!({"media_type": "audio"})).await.by(&scene.ana);
        recording.grant_on_escalation(&scene.ben).await;
        recordings.push(recording);
    }
    assert!(scene.mail_after(11 * HOUR).await.is_empty());
    for recording in &recordings {
        scene.ana.get(&recording.path("/escalation")).await.is(404);
        assert!(!scene.ben_reaches(recording).await);
    }
    assert!(scene.ben_reaches(&scene.in_mode("safety_check").await).await);
}

#[tokio::test]
async fn a_default_gives_a_devices_incident_its_grants_and_its_timer_once() {
    let scene = Scene::new(&[]).await;
    scene.set_default("emergency", hourly()).await;
    scene.device.set_default("emergency", hourly()).await.is(403);
    scene.device.get("/v1/escalation-defaults").await.is(403);
    let new = json!({"incident_mode": "emergency", "id_seed": "chosen-by-the-device"});
    let stream = json!({"media_type": "audio", "id_seed": "chosen-by-the-device"});
    let recording = scene.device.record_with(new.clone(), stream.clone()).await;
    scene.app.wait(HOUR).await;

    // As after a lost reply. It must make nothing twice, and must not restart the timer.
    let again = scene.device.record_with(new.clone(), stream).await;
    assert_eq!(
        (&again.incident_id, &again.stream_id),
        (&recording.incident_id, &recording.stream_id)
    );
    scene
        .ana
        .token(&["incidents:capture"])
        .await
        .1
        .post("/v1/incidents", new.clone())
        .await
        .is(404);
    assert_ne!(
        scene.ben.post("/v1/incidents", new).await.is(201).at("/incident_id"),
        recording.incident_id
    );

    let grants =
        scene.device.get(&recording.path("/sharing-grants")).await.json()["sharing_grants"].take();
    assert_eq!(
        (
            grants.as_array().unwrap().len(),
            &grants[0]["grant_state"],
            &grants[0]["recipient_username"]
        ),
        (1, &json!("dormant"), &Value::Null)
    );
    assert_eq!(scene.mail_after(MINUTE).await, FIRING);

    scene.ana.delete("/v1/escalation-defaults/emergency").await.is(204);
    scene.device.get(&scene.in_mode("emergency").await.path("/escalation")).await.is(404);
}

#[tokio::test]
async fn it_opens_only_what_is_still_in_force() {
    let scene = Scene::new(&[]).await;
    let (app, ana, recording) = (&scene.app, &scene.ana, scene.armed().await);
    let mut others = Vec::new();
    for name in ["revoked", "expired", "dropped", "keyless"] {
        others.push(ana.befriend(scene.mail.user(app, name).await).await);
        scene.mail.all(app).await;
    }
    let contact_ids: Vec<_> =
        others[2..].iter().chain([&scene.ben]).map(|it| &it.contact_id).collect();
    ana.set_default("emergency", json!({"trigger": "on_start", "contact_ids": contact_ids}))
        .await
        .is(200);
    let revoked = recording.grant_on_escalation(&others[0]).await;
    recording
        .grant(
            &others[1],
            json!({"activation": "on_escalation", "expires_at": app.server.time_in(MINUTE)}),
        )
        .await;
    recording.grant_on_escalation(&others[2]).await;
    recording.grant_on_escalation(&others[3]).await;
    for path in [
        format!("/v1/sharing-grants/{revoked}/revoke"),
        format!("{}/revoke", others[2].relationship_path),
        format!("{}/lost", others[3].key_path),
    ] {
        ana.post(&path, json!({})).await.is(200);
    }
    let deleted = scene.armed().await;
    deleted.delete().await.is(202);

    assert_eq!(scene.mail_after(HOUR + MINUTE).await, FIRING);
    let by_default = scene.in_mode("emergency").await;
    assert_eq!(scene.mail_after(SECOND).await, [FIRING[0], "ben: ana may need your help"]);
    for (other, recording) in others.iter().flat_map(|it| [(it, &recording), (it, &by_default)]) {
        other.get(&shared(&recording.path(""))).await.is(404);
    }
    assert_eq!(app.count("escalations").await, 2);
}

#[tokio::test]
async fn a_grant_that_comes_after_the_firing_is_active_and_its_contact_told_once() {
    let scene = Scene::new(&[]).await;
    let recording = scene.ana.record().await;
    assert_eq!(
        recording.escalate(json!({"trigger": "on_start"})).await.is(200).at("/escalation/state"),
        "fired"
    );
    recording.grant_on_escalation(&scene.ben).await;
    recording.grant_on_escalation(&scene.ben).await;
    assert!(scene.ben_reaches(&recording).await);
    assert_eq!(scene.mail_after(SECOND).await, [FIRING[0], "ben: ana may need your help"]);
}

#[tokio::test]
async fn a_flood_from_a_taken_device_neither_fills_mailboxes_nor_silences_the_real_one() {
    let scene = Scene::new(&[]).await;
    scene.set_default("emergency", hourly()).await;
    let real = scene.in_mode("emergency").await;
    for _ in 0..40 {
        scene.in_mode("emergency").await;
    }
    let mut real = vec![real];
    for caller in [&scene.ana.token(&["incidents:capture"]).await.1, &scene.ana.session] {
        real.push(
            caller
                .record_with(json!({"incident_mode": "emergency"}), json!({"media_type": "audio"}))
                .await,
        );
    }
    scene.app.wait(HOUR + MINUTE).await;
    let mut letters = scene.mail.all(&scene.app).await;
    letters.retain(|it| it.header("To") == "ben@example.com");
    assert_eq!(
        (letters.len(), scene.app.count("sharing_grants WHERE state = 'active'").await),
        (32, 43)
    );
    for real in real {
        assert!(letters.iter().any(|it| it.0.contains(&real.incident_id)));
    }
}

#[tokio::test]
async fn accounts_take_turns_when_many_timers_are_due() {
    let scene = Scene::new(&[]).await;
    for _ in 0..5 {
        scene.ana.record().await.escalate(hourly()).await.is(200);
    }
    scene.app.wait(SECOND).await;
    scene.ben.user.record().await.escalate(hourly()).await.is(200);
    scene.app.wait(HOUR + MINUTE).await;
    scene.app.server.run_jobs().await.unwrap();
    let fired = "audit_entries WHERE action = 'escalation.fire'";
    let owned_by_ben = "resource_id IN (SELECT id FROM incidents WHERE owner_id = (SELECT id FROM accounts WHERE username = 'ben'))";
    let before_bens = format!("{fired} AND id < (SELECT id FROM {fired} AND {owned_by_ben})");
    assert_eq!((scene.app.count(fired).await, scene.app.count(&before_bens).await), (6, 1));
}

#[tokio::test]
async fn an_owner_hears_when_a_contact_gives_up_the_key_that_was_verified() {
    for (verb, body) in
        [("replace", public_key(json!({"public_key": "a new one"}))), ("lost", json!({}))]
    {
        let scene = Scene::new(&[]).await;
        let path =
            format!("/v1/account-recipient-keys/{}/{verb}", scene.ben.user.publish_key().await);
        let seen = async || {
            scene
                .device
                .get("/v1/contact-public-keys")
                .await
                .each("contact_public_keys", "replaced_by_holder")
        };
        assert_eq!(seen().await, [false]);
        assert!(scene.ben.post(&path, body).await.status < 300);
        assert_eq!(scene.mail_after(SECOND).await, ["ana: Verify the new key of ben"]);
        assert_eq!(seen().await, if verb == "lost" { vec![] } else { vec![true] });
        let page = scene.app.browser("/account", &scene.ana).await.open("/contacts").await.text();
        assert_eq!(page.contains("ben has a new key"), verb == "replace");
    }
}

#[tokio::test]
async fn a_plan_that_cannot_be_kept_is_refused_by_name() {
    let scene = Scene::new(&[]).await;
    let recording = scene.ana.record().await;
    for (plan, field) in [
        (json!({}), "trigger"),
        (json!({"trigger": "never"}), "trigger"),
        (json!({"trigger": "missed_checkin"}), "interval_seconds"),
        (json!({"trigger": "missed_checkin", "interval_seconds": 0}), "interval_seconds"),
        (
            json!({"trigger": "missed_checkin", "interval_seconds": 1, "grace_seconds": -1}),
            "grace_seconds",
        ),
        (json!({"trigger": "on_start", "grace_seconds": i64::MAX}), "grace_seconds"),
    ] {
        recording.escalate(plan).await.is(400).saying(field);
    }
    scene
        .ana
        .set_default("emergency", json!({"trigger": "on_start", "contact_ids": []}))
        .await
        .is(400)
        .saying("contact_ids");
    scene
        .ben
        .set_default(
            "emergency",
            json!({"trigger": "on_start", "contact_ids": [scene.ben.contact_id]}),
        )
        .await
        .is(404);
    recording
        .escalate(json!({"trigger": "missed_checkin", "interval_seconds": 366 * 24 * 3600}))
        .await
        .is(200);
}

#[tokio::test]
async fn an_address_counts_only_once_its_code_has_come_back() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let (ana, path) = (app.user("ana").await, "/v1/account/alert-address");
    let email = async || ana.get(path).await.json()["alert_address"]["email"].take();
    let ask = async |email| {
        ana.post(&format!("{path}/challenge"), json!({"email": email})).await.is(202);
        mail.one(&app).await.code()
    };
    let answer =
        |caller: &Caller, code: &str| caller.post(&format!("{path}/verify"), json!({"code": code}));
    let (superseded, code) = (ask("typo@example.com").await, ask(" Ana@Example.com ").await);
    answer(&ana, &superseded).await.is(400);
    answer(&app.site.login("ana").await.session, &code).await.is(400);
    assert_eq!(email().await, Value::Null);
    answer(&ana, &format!(" {} ", code.to_lowercase().replace('-', " "))).await.is(200);
    answer(&ana, &code).await.is(400);
    assert_eq!(email().await, "ana@example.com");

    app.server
        .execute(&format!(
            "UPDATE accounts SET email = 'registered@example.com' WHERE id = '{}'",
            ana.id
        ))
        .await
        .unwrap();
    assert_eq!(email().await, "ana@example.com");
    ana.delete(path).await.is(204);
    assert_eq!(email().await, "registered@example.com");
}
