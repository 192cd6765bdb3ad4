//! However two requests interleave, their answers, the rows and the files agree.

use crate::support::*;

const ROUNDS: usize = 12;

/// Lets a few requests go by first, so that each round meets its rival at another point.
async fn after(delay: usize, app: &TestApp, call: Call) -> Answer {
    for _ in 0..delay {
        app.anonymous().get("/admin/health/live").await;
    }
    call.await
}

async fn race(app: &TestApp, round: usize, a: Call, b: Call) -> (u16, u16) {
    let (head_start, half) = (round / 2 * 3, round % 2);
    let (a, b) =
        tokio::join!(after(head_start * half, app, a), after(head_start * (1 - half), app, b));
    (a.status, b.status)
}

async fn assert_consistent(app: &TestApp, chunks: usize) {
    assert_eq!((app.count("chunks").await as usize, app.evidence_files()), (chunks, chunks));
    let miscounted =
        "streams WHERE chunk_count <> (SELECT count(*) FROM chunks WHERE stream_id = streams.id)";
    assert_eq!(app.count(miscounted).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_against_the_close() {
    let (app, mut kept) = (TestApp::new().await, 0);
    for round in 0..ROUNDS {
        let recording = app.admin.record().await;
        let statuses = race(&app, round, recording.upload(1, b"x"), recording.close()).await;
        assert!([(201, 200), (409, 200)].contains(&statuses), "{statuses:?}");
        kept += usize::from(statuses.0 == 201);
        assert_consistent(&app, kept).await;
    }
    let late = "audit_entries a JOIN audit_entries c USING (resource_id)
                WHERE a.action = 'chunk.add' AND c.action = 'incident.close' AND a.id > c.id";
    assert_eq!(app.count(late).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_against_completion() {
    let (app, mut kept) = (TestApp::new().await, 0);
    for round in 0..ROUNDS {
        let recording = app.admin.record().await;
        recording.upload(1, b"x").await.is(201);
        let statuses = race(&app, round, recording.upload(2, b"y"), recording.complete(1)).await;
        assert!([(201, 409), (409, 200)].contains(&statuses), "{statuses:?}");
        kept += 1 + usize::from(statuses.0 == 201);
        assert_consistent(&app, kept).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_against_deletion() {
    let app = TestApp::new().await;
    for round in 0..ROUNDS {
        let recording = app.admin.record().await;
        let purge = async {
            after(round, &app, recording.delete()).await.is(202);
            app.server.run_jobs().await.unwrap();
        };
        let (upload, ()) = tokio::join!(after(ROUNDS / 2, &app, recording.upload(1, b"x")), purge);
        assert!([201, 404].contains(&upload.status), "{upload:?}");
        assert_consistent(&app, 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_uploads_of_one_chunk() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    for (round, index) in (0..ROUNDS).zip((1..).step_by(2)) {
        let statuses =
            race(&app, round, recording.upload(index, b"a"), recording.upload(index, b"b")).await;
        assert!([(201, 409), (409, 201)].contains(&statuses), "{statuses:?}");
        let stored = app.admin.get(&recording.stream_path(&format!("/chunks/{index}"))).await;
        assert_eq!(stored.body, if statuses.0 == 201 { "a" } else { "b" });

        let keyed =
            || recording.upload(index + 1, b"c").header("idempotency-key", &index.to_string());
        let statuses = race(&app, round, keyed(), keyed()).await;
        assert!([(201, 200), (200, 201)].contains(&statuses), "{statuses:?}");
    }
    assert_consistent(&app, 2 * ROUNDS).await;
}

/// The interleaving that matters most, made certain: the upload was let in before its rival came.
#[tokio::test]
async fn an_upload_under_way_is_judged_again_when_it_commits() {
    let app = TestApp::new().await;
    type Rival = fn(&Recording) -> Call;
    let rivals: [(Rival, &str); 3] = [
        (Recording::close, "incident_closed"),
        (|it| it.complete(1), "stream_not_open"),
        (Recording::delete, "incident_not_found"),
    ];
    for (rival, code) in rivals {
        let recording = app.admin.record().await;
        recording.upload(1, b"x").await.is(201);
        let body = form(&recording.facts(2, b"y"), b"y");
        let mut upload =
            app.admin.begin_with("POST", &recording.path("/chunks"), body.len(), MULTIPART).await;
        assert!(rival(&recording).await.status < 300);
        app.server.run_jobs().await.unwrap();
        upload.send(&body).await;
        assert!(upload.rest().await.contains(code));
    }
    assert_consistent(&app, 2).await;
}
