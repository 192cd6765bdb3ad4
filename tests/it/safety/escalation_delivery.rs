//! Escalation when things are down: the mail server, the webhook's receiver, and Purser itself.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};

use crate::support::*;

/// Ana's incident, with a dormant grant for Ben, who has an address.
async fn scene(app: &TestApp) -> (Recording, Contact) {
    let ana = app.user("ana").await;
    let ben = ana.befriend(app.user("ben").await).await;
    app.server
        .execute("UPDATE accounts SET email = 'ben@example.com' WHERE username = 'ben'")
        .await
        .unwrap();
    let recording =
        ana.record_with(json!({"client_label": "the canal"}), json!({"media_type": "audio"})).await;
    recording.grant_on_escalation(&ben).await;
    (recording, ben)
}

fn soon(seconds: u32) -> Value {
    json!({"trigger": "missed_checkin", "interval_seconds": seconds, "grace_seconds": 1})
}

#[tokio::test]
async fn with_no_mail_at_all_access_still_opens() {
    let app = TestApp::new().await;
    let (recording, ben) = scene(&app).await;
    recording.escalate(json!({"trigger": "on_start"})).await.is(200);
    assert_eq!(
        ben.get(&shared(&recording.path(""))).await.is(200).at("/incident/escalated_by"),
        "on_start"
    );
    assert_eq!(app.audit("action=escalation.fire").await[0]["detail"], "contacts: 1, mailed: 0");
}

#[tokio::test]
#[ignore = "needs aiosmtpd; tests/full.sh runs it"]
async fn with_mail_down_access_opens_and_the_mail_follows() {
    let mut smtp = Aiosmtpd::stopped();
    let app = TestApp::mailing_to(smtp.address, &[]).await;
    let (recording, ben) = scene(&app).await;
    recording.escalate(soon(1)).await.is(200);
    app.wait(2 * SECOND).await;
    app.server.run_jobs().await.unwrap();
    ben.get(&shared(&recording.path(""))).await.is(200);

    // Far longer than other mail is tried for.
    for _ in 0..40 {
        app.wait(15 * MINUTE).await;
        app.server.run_jobs().await.unwrap();
    }
    smtp.start().await;
    app.wait(15 * MINUTE).await;
    let [letter] = smtp.all(&app).await.try_into().unwrap();
    assert_eq!(letter.header("Subject"), "ana missed a safety check-in");
    app.wait(HOUR).await;
    assert!(smtp.all(&app).await.is_empty());
}

#[tokio::test]
async fn the_webhook_is_signed_and_repeated_until_it_is_taken() {
    let calls = Arc::new(Mutex::new(Vec::<(HeaderMap, String)>::new()));
    let receive = {
        let calls = calls.clone();
        async move |headers: HeaderMap, body: String| {
            calls.lock().unwrap().push((headers, body));
            if calls.lock().unwrap().len() == 2 {
                StatusCode::BAD_GATEWAY
            } else {
                StatusCode::NO_CONTENT
            }
        }
    };
    let receiver =
        gate::serve(axum::Router::new().route("/push", axum::routing::post(receive))).await;
    let url = format!("http://{}/push?auth=url-secret", receiver.public);
    let secret = format!("whsec_{}", data_encoding::BASE64.encode(&[7; 32]));
    let app = TestApp::with(&[
        ("ESCALATION__WEBHOOK_URL", &url),
        ("ESCALATION__WEBHOOK_SECRET", &secret),
    ])
    .await;
    let (recording, _) = scene(&app).await;
    recording.escalate(soon(1)).await.is(200);
    for wait in [SECOND, SECOND, 2 * SECOND, HOUR] {
        app.wait(wait).await;
        app.server.run_jobs().await.unwrap();
        assert!(!app.admin.get("/admin/api/jobs").await.text().contains("url-secret"));
    }

    let calls = calls.lock().unwrap();
    let mut events = Vec::new();
    for (headers, body) in calls.iter() {
        let [id, sent_at, signature] = ["id", "timestamp", "signature"]
            .map(|it| headers[format!("webhook-{it}")].to_str().unwrap());
        let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, &[7; 32]);
        let expected = aws_lc_rs::hmac::sign(&key, format!("{id}.{sent_at}.{body}").as_bytes());
        assert_eq!(signature, format!("v1,{}", data_encoding::BASE64.encode(expected.as_ref())));
        assert!(!body.contains("canal"));
        let event: Value = serde_json::from_str(body).unwrap();
        events.push((
            id,
            format!("{} {}", event["type"].as_str().unwrap(), event["data"]["recipients"]),
        ));
    }
    let [reminder, refused, taken] = events.try_into().unwrap();
    assert_eq!(
        (&*reminder.1, &*taken.1),
        (r#"escalation.reminder ["ana"]"#, r#"escalation.fired ["ben"]"#)
    );
    assert_eq!(refused, taken);
}

/// On Postgres, these are two nodes. How late it fires is for `tests/bench/phone.sh` to say.
#[tokio::test]
async fn two_servers_fire_each_timer_once_across_a_kill() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let (first, ben) = scene(&app).await;
    let mut recordings = vec![first];
    for _ in 0..19 {
        recordings.push(recordings[0].by.record().await);
        recordings.last().unwrap().grant_on_escalation(&ben).await;
    }
    let mut killed = app.home.serve("").await;
    for recording in &recordings {
        recording.by(&recording.by.at(&killed.site)).escalate(soon(3)).await.is(200);
    }
    killed.kill().await;

    let _servers = tokio::join!(app.home.serve(""), app.home.serve(""));
    eventually("every timer to fire, and its mail to go", async || {
        (app.count("escalations WHERE state = 'fired'").await == 20
            && app.count("outbox").await == 0)
            .then_some(())
    })
    .await;
    assert_eq!(app.count("escalations WHERE fired_at < started_at + 4000").await, 0);
    assert_eq!(app.count("audit_entries WHERE action = 'escalation.fire'").await, 20);
    let letters = mail.all(&app).await;
    for recording in &recordings {
        assert_eq!(letters.iter().filter(|it| it.0.contains(&recording.incident_id)).count(), 1);
    }
}

#[tokio::test]
async fn the_command_line_sets_confirms_and_fires_a_timer() {
    let stage = Stage::new().await;
    let (owner, contact) = (&stage.owner, &stage.contact);
    let id = owner.record(b"a walk home", "").await;
    let run =
        async |line: &str| owner.purser(&format!("incident {}", line.replace("ID", &id))).await;
    assert!(run("escalate ID --every 1h").await.stderr.contains("shared with nobody"));
    run("share ID contact --on-escalation").await.succeeds();
    assert!(run("safe ID").await.succeeds().contains("check in by"));
    run("escalate ID --cancel").await.succeeds();
    assert!(run("show ID").await.succeeds().contains("the timer is cancelled"));
    contact.purser(&format!("incident download {id}")).await.fails_saying("may not see it");
    run("escalate ID --now").await.succeeds();
    assert_eq!(contact.download(&id).await.1, b"a walk home");

    let api = owner.api(&stage.server.site);
    let contact_id =
        api.get("/v1/contact-public-keys").await.at("/contact_public_keys/0/contact_id");
    api.set_default("emergency", json!({"trigger": "on_start", "contact_ids": [contact_id]}))
        .await
        .is(200);
    assert_eq!(contact.download(&owner.record(b"help", "--mode emergency").await).await.1, b"help");
}
