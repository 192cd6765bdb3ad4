//! A clock that jumps a year ahead and comes back.

use std::time::Duration;

use crate::support::*;

const YEAR: Duration = Duration::from_hours(365 * 24);

/// Has a token, two tags and a closed incident, all of which are due for deletion within a month.
async fn with_data_that_expires() -> TestApp {
    let app = TestApp::with(&[("EVIDENCE__RETENTION", "30d")]).await;
    app.repository("app", "hold").await;
    app.change_repository("app", json!({"retention": {"keep_newer_than": "30d"}})).await.is(200);
    app.admin.record().await.finish(&["sound"]).await.close().await.is(200);
    app
}

async fn data_after_jobs(app: &TestApp) -> [i64; 3] {
    app.server.run_jobs().await.unwrap();
    app.server.run_jobs().await.unwrap();
    [app.count("access_tokens").await, app.count("tags").await, app.count("chunks").await]
}

fn timer() -> Value {
    json!({"trigger": "missed_checkin", "interval_seconds": 600, "grace_seconds": 60})
}

#[tokio::test]
async fn a_jump_for_seconds_is_reported_and_changes_nothing() {
    let app = with_data_that_expires().await;
    let recording = app.admin.record().await;
    recording.escalate(timer()).await.is(200);
    app.server.set_clock_error(YEAR);
    assert_eq!(app.problems().await, ["clock_jumped"]);
    app.dashboard().await.open("").await.saying("The clock has jumped ahead by 365 days");
    app.wait(10 * SECOND).await;
    assert_eq!(data_after_jobs(&app).await, [1; 3]);
    assert_eq!(recording.escalation().await["state"], "armed");

    app.server.set_clock_error(Duration::ZERO);
    assert!(app.problems().await.is_empty());
    app.wait(11 * MINUTE).await;
    assert_eq!(data_after_jobs(&app).await, [1; 3]);
    assert_eq!(recording.escalation().await["state"], "fired");
}

#[tokio::test]
async fn a_longer_jump_pauses_deletions_and_its_deadlines_are_corrected_afterwards() {
    let app = with_data_that_expires().await;
    let jump_to = async |error| {
        app.server.set_clock_error(error);
        app.server.check_health().await.unwrap();
        app.wait(MINUTE).await;
        app.server.check_health().await.unwrap();
    };
    app.user("ben").await;
    jump_to(YEAR).await;
    app.admin.get("/v1/account").await.is(401);
    assert_eq!(data_after_jobs(&app).await, [1; 3]);
    let ben = app.site.login("ben").await;
    let recording = ben.record().await;
    recording.escalate(timer()).await.is(200);

    jump_to(Duration::ZERO).await;
    assert_eq!(app.problems().await, ["clock_jumped"]);
    let next_day = (app.now() + DAY.as_secs()) * 1000;
    assert_eq!(app.count(&format!("jobs WHERE run_at > {next_day}")).await, 0);
    assert_eq!(app.count(&format!("sessions WHERE expires_at > {next_day}")).await, 0);
    app.wait(HOUR).await;
    assert_eq!(data_after_jobs(&app).await, [1; 3]);
    assert_eq!(recording.escalation().await["state"], "fired");
    assert!(app.problems().await.is_empty());
}

#[tokio::test]
async fn a_jump_that_lasts_is_accepted_after_an_hour() {
    let app = with_data_that_expires().await;
    app.server.set_clock_error(YEAR);
    for (wait, left) in [(SECOND, 1), (MINUTE, 1), (59 * MINUTE, 1), (2 * MINUTE, 0)] {
        app.wait(wait).await;
        assert_eq!(data_after_jobs(&app).await, [left; 3]);
    }
}

#[tokio::test]
async fn a_server_that_starts_long_after_its_last_entry_doubts_the_clock() {
    let app = TestApp::new().await;
    assert!(!app.home.serve("").await.log().contains("clock_jumped"));
    app.server.execute("UPDATE audit_entries SET at = at - 31536000000").await.unwrap();
    app.home.serve("").await.logs("The clock has jumped ahead by 365 days").await;
}
