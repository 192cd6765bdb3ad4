//! Leases, backoff and the dead-letter state.

use crate::support::*;

const PURGES: &str = "audit_entries WHERE action = 'incident.purge'";

#[tokio::test]
async fn a_failing_job_backs_off_dies_and_can_be_retried() {
    let app = TestApp::with(&[("REGISTRY__GC_INTERVAL", "Never")]).await;
    let (_, operator) = app.admin.token(&["admin:dlq"]).await;
    let attempts = async || operator.get("/admin/api/jobs").await.each("jobs", "attempts");
    app.server.execute("ALTER TABLE failed_attempts RENAME TO elsewhere").await.unwrap();
    for (wait, expected) in [
        (HOUR - SECOND, 0),
        (SECOND, 1),
        (9 * SECOND, 1),
        (SECOND, 2),
        (19 * SECOND, 2),
        (SECOND, 3),
    ] {
        app.wait(wait).await;
        app.server.run_jobs().await.unwrap();
        assert_eq!(attempts().await, [expected]);
    }
    assert!(operator.get("/admin/api/jobs?state=dead").await.each("jobs", "kind").is_empty());
    for _ in 0..12 {
        app.wait(2 * HOUR).await;
        app.server.run_jobs().await.unwrap();
    }
    let dead = operator.get("/admin/api/jobs?state=dead").await.saying("failed_attempts");
    assert_eq!((attempts().await, app.count("sessions").await), (vec![json!(10)], 1));

    app.server.execute("ALTER TABLE elsewhere RENAME TO failed_attempts").await.unwrap();
    operator
        .post(&format!("/admin/api/jobs/{}/retry", dead.at("/jobs/0/job_id")), json!({}))
        .await
        .is(200);
    app.server.run_jobs().await.unwrap();
    assert_eq!((attempts().await, app.count("sessions").await), (vec![json!(0)], 0));
}

#[tokio::test]
async fn a_job_is_left_to_its_holder_until_the_lease_ends() {
    let app = TestApp::new().await;
    app.admin.record().await.delete().await.is(202);
    // As if a process had claimed it and then died.
    let claim = "UPDATE jobs SET state = 'running', attempts = 1, run_at = run_at + 300000";
    app.server.execute(claim).await.unwrap();
    for (wait, purges) in [(5 * MINUTE - SECOND, 0), (SECOND, 1)] {
        app.wait(wait).await;
        app.server.run_jobs().await.unwrap();
        assert_eq!(app.count(PURGES).await, purges);
    }
}

#[tokio::test]
async fn two_processes_run_each_job_once() {
    let app = TestApp::new().await;
    let (other, _) = app.home.start().await;
    for _ in 0..12 {
        app.admin.record().await.delete().await.is(202);
    }
    app.wait(DAY).await;
    other.advance(DAY);
    tokio::try_join!(app.server.run_jobs(), other.run_jobs()).unwrap();
    assert_eq!(app.count(PURGES).await, 12);
    assert_eq!(app.count("audit_entries WHERE action = 'registry.collect'").await, 1);
}

#[tokio::test]
async fn a_job_of_an_unknown_kind_is_left_for_a_newer_node_and_delays_no_other() {
    let app = TestApp::new().await;
    app.server
        .execute("UPDATE jobs SET kind = 'from_the_future', subject = id, run_at = 0")
        .await
        .unwrap();
    app.admin.record().await.delete().await.is(202);
    app.admin.get("/admin/api/jobs").await.is(200).saying("from_the_future");
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count(PURGES).await, 1);
    assert_eq!(app.count("jobs WHERE kind = 'from_the_future' AND attempts = 0").await, 2);
}

#[tokio::test]
async fn a_job_that_is_still_running_keeps_its_lease() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("smtp://{}", silent.local_addr().unwrap());
    let app = TestApp::with(&[("MAIL__URL", &url), ("MAIL__FROM", "purser@example.com")]).await;
    app.admin.factor("email/challenge", json!({"email": "admin@example.com"})).await.is(202);
    let has_lease_for = async |minutes: u64| {
        let held = format!(
            "jobs WHERE state = 'running' AND run_at >= {}",
            (app.now() + minutes * 60) * 1000
        );
        eventually("a lease", async || (app.count(&held).await == 1).then_some(())).await
    };
    let watching = async {
        has_lease_for(5).await;
        app.wait(4 * MINUTE).await;
        has_lease_for(5).await;
    };
    tokio::select! {
        () = watching => {}
        _ = app.server.run_jobs() => panic!("the mail server never answers"),
    }
}
