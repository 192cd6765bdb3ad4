//! Deleting evidence, and what becomes of it when its owner's account goes.

use std::fs;

use crate::support::*;

async fn state(recording: &Recording) -> String {
    recording.by.get(&recording.path("/deletion")).await.is(200).at("/deletion/state")
}

#[tokio::test]
async fn access_ends_at_once_and_the_job_leaves_no_trace() {
    let app = TestApp::new().await;
    let owner = app.user("owner").await;
    let contact = owner.befriend(app.user("contact").await).await;
    let words = json!({"client_label": "TELLTALE label", "notes": "TELLTALE notes"});
    let stream = json!({"media_type": "audio", "label": "TELLTALE stream"});
    let doomed = owner.record_with(words, stream).await.finish(&["TELLTALE bytes"]).await;
    let spared = owner.record().await.finish(&["spared"]).await;
    owner
        .post(&doomed.path("/checkins"), json!({"device_network": "TELLTALE network"}))
        .await
        .is(201);
    doomed.wrap(json!({"grant_id": doomed.grant(&contact, json!({})).await})).await.is(201);
    let link = doomed.viewer(true).await;
    let holds_it = || {
        app.home
            .files("")
            .iter()
            .any(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).contains("TELLTALE"))
    };
    assert!(holds_it());

    owner.get(&doomed.path("/deletion")).await.is(404);
    owner.post(&doomed.path("/deletion"), json!({})).await.fails(409, "incident_open");
    owner.post(&doomed.path("/deletion"), json!({"reason_code": "he found out"})).await.is(400);
    assert_eq!(doomed.delete().await.is(202).at("/deletion/state"), "deletion_pending");
    owner.get(&doomed.path("/download")).await.is(404);
    contact.get(&shared(&doomed.path("/download"))).await.is(404);
    app.anonymous().get(&link).await.is(404);
    assert_eq!(owner.get("/v1/incidents").await.each("incidents", "id"), [&*spared.incident_id]);

    app.server.run_jobs().await.unwrap();
    assert_eq!(doomed.delete().await.is(202).at("/deletion/state"), "deleted");
    assert!(!holds_it());
    for table in ["streams", "chunks", "checkins", "viewer_links", "sharing_grants", "wrapped_keys"]
    {
        assert_eq!(
            app.count(&format!("{table} WHERE incident_id = '{}'", doomed.incident_id)).await,
            0
        );
    }
    assert_eq!(app.count("incidents WHERE notes IS NOT NULL OR client_label IS NOT NULL").await, 0);
    owner.get(&spared.path("/download")).await.is(200).saying("spared");
}

#[tokio::test]
async fn a_deletion_that_fails_says_so_and_is_tried_again() {
    let app = TestApp::with(&[NO_BUCKET]).await;
    let recording = app.admin.record().await.finish(&["bytes"]).await;
    let (folder, aside) = (app.home.blobs().join("evidence"), app.home.blobs().join("aside"));
    fs::rename(&folder, &aside).unwrap();
    fs::write(&folder, "not a folder").unwrap();
    recording.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    assert_eq!(state(&recording).await, "deletion_failed");

    fs::remove_file(&folder).unwrap();
    fs::rename(&aside, &folder).unwrap();
    app.wait(MINUTE).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!((state(&recording).await, app.evidence_files()), ("deleted".into(), 0));
}

#[tokio::test]
async fn retention_takes_only_what_has_been_closed_long_enough() {
    for (retention, left) in [("", 3), ("4h", 2)] {
        let app = TestApp::with(&[("EVIDENCE__RETENTION", retention)]).await;
        let record = async || app.admin.record().await.finish(&["x"]).await;
        let (old, recent, _never_closed) = (record().await, record().await, record().await);
        for recording in [&old, &recent] {
            recording.close().await.is(200);
            app.wait(2 * HOUR).await;
            app.server.run_jobs().await.unwrap();
        }
        assert_eq!(app.evidence_files(), left);
        app.admin.get(&recent.path("")).await.is(200);
    }
}

#[tokio::test]
async fn an_unowned_incident_is_counts_only_until_it_is_handed_on() {
    let app = TestApp::new().await;
    let (owner, heir) = (app.user("owner").await, app.user("heir").await);
    let recording =
        owner.record_with(json!({"client_label": "private"}), json!({"media_type": "audio"})).await;
    let recording = recording.finish(&["one", "two"]).await;
    recording.wrap(json!({"recipient_key_id": owner.publish_key().await})).await.is(201);
    let grant_id = recording.grant(&owner.befriend(app.user("sam").await).await, json!({})).await;
    recording.wrap(json!({"grant_id": grant_id})).await.is(201);
    let link = recording.viewer(false).await;
    let path = recording.path("/reassignment").replace("/v1/", "/admin/api/");
    let assign = |id: &str| {
        app.admin.post(
            &path,
            json!({"action": "assign_owner", "new_owner_account_id": id, "reason_code": "estate"}),
        )
    };
    assign(&heir.id).await.is(404);

    app.admin.delete(&format!("/admin/api/accounts/{}", owner.id)).await.is(204);
    app.user("owner").await.get(&recording.path("")).await.is(404);
    let unowned = app.admin.get("/admin/api/incidents/unowned").await;
    assert_eq!(
        (unowned.each("incidents", "chunk_count"), unowned.each("incidents", "total_bytes")),
        (vec![json!(2)], vec![json!(6)])
    );
    assert!(!unowned.text().contains("private"));
    let kept = app
        .admin
        .post(&path, json!({"action": "keep_unowned", "reason_code": "unsure"}))
        .await
        .is(200);
    assert!(kept.json()["incident"]["reviewed_at"].is_string());

    assign(&app.admin.id).await.is(403).saying("own_assignment");
    assign(&heir.id).await.is(200);
    heir.get(&recording.path("/download")).await.is(200);
    let keys = heir.get(&recording.path("/wrapped-keys")).await.saying("sealed");
    assert_eq!(keys.each("wrapped_keys", "grant_id").len(), 2, "the contact's must be kept too");
    app.site.login("sam").await.get(&shared(&recording.path("/download"))).await.is(404);
    app.anonymous().get(&link).await.is(404);
    assert!(
        app.admin.get("/admin/api/incidents/unowned").await.each("incidents", "status").is_empty()
    );
}

#[tokio::test]
async fn a_long_read_postpones_the_end_of_a_purge_instead_of_blocking_writes() {
    use sqlx::{Connection, Executor, SqliteConnection};

    let app = TestApp::with(&[("DATABASE_URL", "")]).await;
    let doomed = app.admin.record().await;
    let url = format!("sqlite:{}", app.home.data().join("purser.db").display());
    let mut reader = SqliteConnection::connect(&url).await.unwrap();
    reader.execute("BEGIN; SELECT count(*) FROM incidents").await.unwrap();
    doomed.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    assert_eq!((&*state(&doomed).await, app.count("streams").await), ("deleting", 0));
    assert_eq!(app.count("jobs WHERE last_error IS NOT NULL").await, 0);

    reader.execute("COMMIT").await.unwrap();
    app.wait(10 * SECOND).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(state(&doomed).await, "deleted");
    assert_eq!(app.audit("action=incident.purge").await.len(), 1);
}

#[tokio::test]
async fn a_purge_removes_more_rows_than_fit_in_one_batch() {
    let app = TestApp::new().await;
    let doomed = app.admin.record().await;
    doomed.wrap(json!({"recipient_key_id": app.admin.publish_key().await})).await.is(201);
    app.admin.post(&doomed.path("/checkins"), json!({})).await.is(201);
    for doubling in 0..10 {
        let double = format!(
            "INSERT INTO checkins (id, incident_id, created_at) SELECT id, incident_id, 0 FROM checkins;
             INSERT INTO wrapped_keys (id, incident_id, media_key_id, wrapping_algorithm, state, created_at)
                 SELECT id || '{doubling}', incident_id, '', '', state, 0 FROM wrapped_keys"
        );
        app.server.execute(&double).await.unwrap();
    }
    doomed.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    assert_eq!(state(&doomed).await, "deleted");
    assert_eq!(app.count("checkins").await + app.count("wrapped_keys").await, 0);
}
