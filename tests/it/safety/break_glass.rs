//! What it takes to have an incident released, and each way of falling short.

use crate::support::*;

struct Scene {
    app: TestApp,
    mail: Sink,
    second: User,
    ana: User,
    recording: Recording,
}

impl Scene {
    /// Ana's incident is cut off after one chunk, and has opted in.
    async fn new() -> Self {
        let (app, mail) = TestApp::with_mail(&BREAK_GLASS).await;
        let (second, ana) = (app.account("second", "admin").await, mail.user(&app, "ana").await);
        let recording = ana.record().await;
        recording.upload(1, b"sound").await.is(201);
        recording.opt_in().await.is(200);
        Self { app, mail, second, ana, recording }
    }

    /// Gives the request's path.
    async fn ask(&self) -> String {
        let id =
            self.app.admin.ask_for_release(&self.recording).await.is(201).at("/request/request_id");
        format!("/admin/api/break-glass/requests/{id}")
    }

    /// Asked for, approved and waited for. Also gives the owner's letter.
    async fn ripe(&self) -> (String, ReceivedEmail) {
        let request = self.ask().await;
        step(&self.second, &request, "approve").await.is(200);
        let letter = self.mail.one(&self.app).await;
        self.app.wait(WAITING_PERIOD).await;
        (request, letter)
    }

    async fn is_refused(&self, call: Call, rule: &str) {
        let denials = async || {
            let entries = self.app.audit("outcome=denied").await;
            entries
                .iter()
                .filter(|it| {
                    it["resource_id"] == self.recording.incident_id
                        && it["reason"] == rule
                        && it["action"].as_str().unwrap().starts_with("break_glass.")
                })
                .count()
        };
        let before = denials().await;
        call.await.is(403).saying(rule);
        assert_eq!(denials().await, before + 1, "{rule} went unaudited");
    }
}

fn step(admin: &Caller, request: &str, verb: &str) -> Call {
    admin.post(&format!("{request}/{verb}"), json!({}))
}

#[tokio::test]
async fn while_it_is_off_its_routes_do_not_exist() {
    let app = TestApp::with(&BREAK_GLASS[1..]).await;
    let recording = app.admin.record().await;
    let routes: Vec<_> = purser::testing::routes()
        .into_iter()
        .filter(|it| ["glass", "escrow", "veto"].iter().any(|word| it.path.contains(word)))
        .collect();
    assert_eq!(routes.len(), 16);
    for route in routes {
        let path = route
            .path
            .replace("{incident_id}", &recording.incident_id)
            .replace("{request_id}", &format!("rel_{}", "a".repeat(24)));
        for caller in [&app.admin.session, &app.anonymous()] {
            caller.call(&route.method, &path).await.is(404);
        }
    }
    assert!(!app.dashboard().await.open("").await.text().contains("Break-glass"));
    assert!(!app.home.purser("config check").await.stderr.contains("break-glass"));
}

#[tokio::test]
async fn while_it_is_on_the_server_warns_as_it_starts() {
    let home = Home::new(&BREAK_GLASS[..1]).await;
    let log = home.serve("--init").await.log();
    assert!(
        log.lines()
            .any(|line| line.contains("break-glass is on") && line.to_lowercase().contains("warn")),
        "{log}"
    );
}

#[tokio::test]
async fn two_admins_and_the_wait_yield_it_once() {
    let scene = Scene::new().await;
    let (app, admin) = (&scene.app, &scene.app.admin);
    let (request, letter) = scene.ripe().await;
    assert!(letter.header("To") == "ana@example.com" && letter.0.contains("missing_person"));
    scene
        .is_refused(
            step(&app.account("third", "admin").await.session, &request, "release"),
            "not_releaser",
        )
        .await;

    let mut answers = <[_; 2]>::from(tokio::join!(
        step(admin, &request, "release"),
        step(&scene.second, &request, "release")
    ));
    answers.sort_by_key(|it| it.status);
    assert_eq!((answers[0].status, answers[1].status), (200, 403));
    let files = unzip(&answers[0].body);
    assert_eq!(
        files[&format!("streams/{}/chunks/audio_000001.enc", scene.recording.stream_id)],
        b"sound"
    );
    assert!(String::from_utf8_lossy(&files["escrowed-key.json"]).contains("sealed for the escrow"));
    assert_eq!(app.audit("action=break_glass.release&outcome=allowed").await.len(), 1);
    assert_eq!(scene.mail.subjects(app).await, ["ana: Your recording was released"]);
    scene.ana.get(&scene.recording.path("/access-log")).await.saying("break_glass.release");

    // It opens no other door, and the wrapped key is behind no other.
    admin.get(&scene.recording.path("/download?partial=true")).await.is(404);
    for path in ["/escrow", "/wrapped-keys", "/download?partial=true"] {
        assert!(
            !scene
                .ana
                .get(&scene.recording.path(path))
                .await
                .is(200)
                .body
                .windows(6)
                .any(|it| it == b"sealed")
        );
    }
}

#[tokio::test]
async fn one_admin_alone_is_refused() {
    let scene = Scene::new().await;
    let (app, admin, request) = (&scene.app, &scene.app.admin, scene.ask().await);
    scene.mail.one(app).await;
    app.wait(WAITING_PERIOD).await;
    let another_session = app.site.login("admin").await;
    another_session.totp("verify", Some(&totp(&admin.seed, app.now()))).await.is(200);
    scene.is_refused(step(&another_session, &request, "approve"), "second_admin_required").await;
    scene.is_refused(step(admin, &request, "release"), "second_admin_required").await;
    step(&app.account("auditor", "auditor").await.session, &request, "approve").await.is(403);

    step(&scene.second, &request, "approve").await.is(200);
    admin
        .patch(&format!("/admin/api/accounts/{}", scene.second.id), json!({"role": "user"}))
        .await
        .is(200);
    step(admin, &request, "release").await.is(403).saying("second_admin_required");
}

#[tokio::test]
async fn an_early_release_is_refused_and_the_wait_starts_with_the_owners_mail() {
    let scene = Scene::new().await;
    let (app, admin, request) = (&scene.app, &scene.app.admin, scene.ask().await);
    admin.ask_for_release(&scene.recording).await.is(409);
    step(&scene.second, &request, "approve").await.is(200);
    app.wait(2 * WAITING_PERIOD).await;
    scene.is_refused(step(admin, &request, "release"), "waiting_period").await;
    scene.mail.one(app).await;
    app.wait(WAITING_PERIOD - SECOND).await;
    scene.is_refused(step(&scene.second, &request, "release"), "waiting_period").await;
    app.wait(SECOND).await;
    step(admin, &request, "release").await.is(200);
}

#[tokio::test]
async fn the_wait_does_not_start_until_the_address_from_opting_in_has_been_mailed() {
    let scene = Scene::new().await;
    let (app, admin) = (&scene.app, &scene.app.admin);
    app.user("unlisted").await.record().await.opt_in().await.fails(409, "alert_address_required");
    app.server.execute("UPDATE escrowed_keys SET address = 'bounce@example.com'").await.unwrap();
    let request = scene.ask().await;
    step(&scene.second, &request, "approve").await.is(200);
    assert!(scene.mail.all(app).await.is_empty());
    app.wait(2 * WAITING_PERIOD).await;
    scene.is_refused(step(admin, &request, "release"), "waiting_period").await;
}

#[tokio::test]
async fn a_vetoed_request_is_refused_for_good() {
    for (method, path) in [("POST", "/escrow/veto"), ("DELETE", "/escrow")] {
        let scene = Scene::new().await;
        let (request, _) = scene.ripe().await;
        scene.app.admin.call(method, &scene.recording.path(path)).await.is(404);
        assert!(scene.ana.call(method, &scene.recording.path(path)).await.status < 300);
        scene.recording.opt_in().await.is(200);
        for verb in ["approve", "release"] {
            scene.is_refused(step(&scene.second, &request, verb), "vetoed").await;
        }
    }
}

#[tokio::test]
async fn an_owner_who_was_locked_out_is_still_told_and_can_still_veto() {
    let scene = Scene::new().await;
    let app = &scene.app;
    scene.mail.set_alert_address(app, &scene.ana, "intruder@example.com").await;
    app.admin
        .patch(
            &format!("/admin/api/accounts/{}", scene.ana.id),
            json!({"account_state": "disabled"}),
        )
        .await
        .is(200);
    let request = scene.ask().await;
    step(&scene.second, &request, "approve").await.is(200);
    let token = scene
        .mail
        .all(app)
        .await
        .iter()
        .find(|it| it.header("To") == "ana@example.com")
        .unwrap()
        .token();

    let browser = app.visitor("/account");
    for wrong in [token.split_at(token.len() - 1).0, request.rsplit('/').next().unwrap(), "?"] {
        browser.send("/veto", "/veto", &[("token", wrong)]).await.is(403);
    }
    browser.send("/veto", "/veto", &[("token", &token)]).await.is(200).saying("is vetoed");
    app.wait(WAITING_PERIOD).await;
    scene.is_refused(step(&app.admin, &request, "release"), "vetoed").await;
}

#[tokio::test]
async fn a_change_of_address_does_not_hide_a_release() {
    let scene = Scene::new().await;
    let (request, _) = scene.ripe().await;
    scene.mail.set_alert_address(&scene.app, &scene.ana, "intruder@example.com").await;
    step(&scene.second, &request, "release").await.is(200);
    assert_eq!(
        scene.mail.subjects(&scene.app).await,
        ["ana: Your recording was released", "intruder: Your recording was released"]
    );
}

#[tokio::test]
async fn an_incident_that_never_opted_in_or_no_longer_has_is_refused() {
    let mut scene = Scene::new().await;
    let (request, _) = scene.ripe().await;
    scene.app.admin.delete(&format!("/admin/api/accounts/{}", scene.ana.id)).await.is(204);
    scene.is_refused(step(&scene.second, &request, "release"), "not_escrowed").await;

    let ben = scene.mail.user(&scene.app, "ben").await;
    let device = ben.token(&["incidents:capture"]).await.1;
    scene.recording = device.record().await;
    scene.recording.opt_in().await.is(403);
    scene.is_refused(scene.app.admin.ask_for_release(&scene.recording), "not_escrowed").await;
    assert!(scene.mail.all(&scene.app).await.is_empty());
}

#[tokio::test]
async fn each_step_takes_a_fresh_proof_and_a_request_lapses() {
    let scene = Scene::new().await;
    let (app, admin) = (&scene.app, &scene.app.admin);
    let (request, _) = scene.ripe().await;
    app.wait(10 * MINUTE).await;
    for stale in [
        admin.ask_for_release(&scene.recording),
        step(&scene.second, &request, "approve"),
        step(admin, &request, "release"),
    ] {
        stale.await.fails(403, "step_up_required");
    }
    app.wait(7 * DAY).await;
    let fresh = app.site.login("admin").await;
    fresh.totp("verify", Some(&totp(&admin.seed, app.now()))).await.is(200);
    step(&fresh, &request, "release").await.is(403).saying("request_ended");
    fresh.ask_for_release(&scene.recording).await.is(201);
}

#[tokio::test]
async fn the_escrow_key_opens_a_release_with_no_server() {
    const PASSPHRASE: &str = "kept in the safe";
    let vault = Terminal::new();
    let made = vault.typing("break-glass keygen escrow.json", PASSPHRASE).await.succeeds();
    vault.typing("break-glass keygen escrow.json", PASSPHRASE).await.fails_saying("exists");
    vault.typing("break-glass keygen other.json", PASSPHRASE).await.succeeds();
    let (fingerprint, key) =
        (ReceivedEmail(made.clone()).after("fingerprint:"), made.split('"').nth(1).unwrap());

    let (app, mail) = TestApp::with_mail(
        &[&BREAK_GLASS[..], &[("BREAK_GLASS__ESCROW_PUBLIC_KEY", key)]].concat(),
    )
    .await;
    let (second, ana, laptop) =
        (app.account("second", "admin").await, mail.user(&app, "ana").await, Terminal::new());
    laptop
        .typing(
            &format!("login --server http://{} -u ana", app.site.public),
            &format!("{PASSWORD}\n"),
        )
        .await
        .succeeds();
    laptop.purser("contact keygen").await.succeeds();
    let incident_id = laptop.record(b"what happened", "").await;
    let recording = Recording { by: ana.session.clone(), incident_id, stream_id: String::new() };
    recording.opt_in().await.fails(409, "escrow_unavailable");
    let opt_in = format!("break-glass opt-in {} --fingerprint", recording.incident_id);
    laptop
        .purser(&format!("{opt_in} AAAA-AAAA-AAAA-AAAA-AAAA"))
        .await
        .fails_saying("not the fingerprint");
    laptop.purser(&format!("{opt_in} {fingerprint}")).await.succeeds();

    let scene = Scene { app, mail, second, ana, recording };
    let (request, _) = scene.ripe().await;
    std::fs::write(
        vault.path("release.zip"),
        step(&scene.second, &request, "release").await.is(200).body,
    )
    .unwrap();
    laptop
        .purser(&format!("bundle verify {}", vault.path("release.zip").display()))
        .await
        .succeeds();
    scene.app.server.stop().await.unwrap();

    let unwrap = |file| format!("break-glass unwrap release.zip --escrow-key {file} --output out");
    vault.typing(&unwrap("escrow.json"), "a guess").await.fails_saying("passphrase is wrong");
    vault
        .typing(&unwrap("other.json"), PASSPHRASE)
        .await
        .fails_saying("not wrapped for this escrow key");
    assert_eq!(
        vault.decrypted(&vault.typing(&unwrap("escrow.json"), PASSPHRASE).await.succeeds()),
        b"what happened"
    );
}
