//! What an account's incidents may store besides chunks.

use crate::support::*;

/// Repeats a request until the quota refuses it, and gives the number that succeeded.
async fn count_until_refused(request: impl Fn() -> Call) -> usize {
    for count in 0..200 {
        let answer = request().await;
        if answer.status != 201 {
            answer.fails(409, "quota_exceeded").saying("metadata");
            return count;
        }
    }
    panic!("nothing was refused");
}

#[tokio::test]
async fn notes_are_refused_first_then_activity_then_new_recordings_and_chunks_never() {
    let app = TestApp::with(&[("EVIDENCE__METADATA_QUOTA", "200kB")]).await;
    let owner = app.user("owner").await;
    let with_notes = || owner.post("/v1/incidents", json!({"notes": "x".repeat(20_000)}));
    assert_eq!(count_until_refused(with_notes).await, 3);

    let recording = owner.record().await;
    assert!(count_until_refused(|| owner.post(&recording.path("/checkins"), json!({}))).await > 40);
    assert_eq!(
        count_until_refused(|| owner.post(&recording.path("/incident-tokens"), json!({}))).await,
        0
    );
    let (later, key) = (owner.record().await, owner.publish_key().await);
    assert!(count_until_refused(|| later.wrap(json!({"recipient_key_id": key}))).await > 20);
    assert_eq!(count_until_refused(|| owner.post("/v1/incidents", json!({}))).await, 0);
    assert_eq!(
        count_until_refused(|| owner.post(&later.path("/streams"), json!({"media_type": "audio"})))
            .await,
        0
    );

    for index in 1..=5 {
        recording.upload(index, b"sound").await.is(201);
    }
    recording.escalate(json!({"trigger": "on_start"})).await.is(200);
    app.admin.record().await;
    recording.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    owner.record().await;
}

#[tokio::test]
async fn the_default_follows_the_account_quota() {
    let app = TestApp::with(&[("EVIDENCE__ACCOUNT_QUOTA", "1MB")]).await;
    let with_notes = || app.admin.post("/v1/incidents", json!({"notes": "x".repeat(60_000)}));
    assert_eq!(count_until_refused(with_notes).await, 30);
    app.admin.record().await.upload(1, &noise(1_000_000)).await.is(201);
}

#[tokio::test]
async fn small_chunks_have_their_own_limit_which_metadata_does_not_affect() {
    let quotas = [("EVIDENCE__ACCOUNT_QUOTA", "5000KiB"), ("EVIDENCE__METADATA_QUOTA", "10KiB")];
    let app = TestApp::with(&quotas).await;
    let recording = app.admin.record().await;
    count_until_refused(|| app.admin.post(&recording.path("/checkins"), json!({}))).await;
    for index in 1..=30 {
        recording.upload(index, b"x").await.is(201);
    }
    app.server.execute("UPDATE incidents SET small_chunks = small_chunks + 4969").await.unwrap();
    recording.upload(31, b"x").await.is(201);
    recording.upload(32, b"x").await.fails(409, "quota_exceeded").saying("5000 chunks under 1 KiB");
    recording.upload(32, &noise(1024)).await.is(201);
}
