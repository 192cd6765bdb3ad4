//! What the audit log holds, and whether tampering with it shows.

use std::time::Duration;

use crate::support::*;

/// An app with a dozen or so sealed entries.
async fn sealed() -> TestApp {
    let app = TestApp::new().await;
    for name in ["alice", "bob", "carol"] {
        app.crew(name, "member").await;
    }
    app.server.catch_up_audit().await.unwrap();
    app
}

async fn after(tampering: &str) -> Output {
    let app = sealed().await;
    app.server.execute(tampering).await.unwrap();
    app.home.purser("audit verify").await
}

#[tokio::test]
async fn an_entry_says_who_did_what_by_which_right() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await;
    let grant_id =
        app.admin.grant("admin/app", "bob", &["pull", "push"]).await.at("/grant/grant_id");
    app.wait(MINUTE).await;
    let since = app.server.time_in(Duration::ZERO);
    bob.docker().await.push("admin/app").await.is(201);

    let entry = &app.audit("action=manifest.push&actor=Bob").await[0];
    assert_eq!(
        (&entry["actor_id"], &entry["role"], &entry["at"]),
        (&json!(bob.id), &json!("user"), &json!(since))
    );
    assert_eq!(
        (&entry["reason"], &entry["grant_id"]),
        (&json!("repository_grant"), &json!(grant_id))
    );
    assert_eq!(entry["detail"], format!("admin/app:latest@{}", Image::new("admin/app").digest()));
    assert!(
        bob.repository_path("admin/app").await.ends_with(entry["resource_id"].as_str().unwrap())
    );

    let pushes =
        async |filter: String| app.audit(&format!("action=manifest.push&{filter}")).await.len();
    assert_eq!(pushes(format!("actor={}&since={since}", bob.id)).await, 1);
    assert_eq!(pushes(format!("until={since}")).await + pushes("actor=admin".into()).await, 0);
    app.admin.get("/admin/api/audit?action=manifest.psuh").await.is(400);
}

#[tokio::test]
async fn a_change_whose_entry_cannot_be_written_does_not_happen() {
    let app = TestApp::new().await;
    app.server.execute("ALTER TABLE audit_entries RENAME TO elsewhere").await.unwrap();
    app.admin.post("/v1/hold/crew", json!({"pattern": "*"})).await.fails(500, "internal_error");
    assert_eq!(app.count("crew").await, 0);
}

#[tokio::test]
async fn repeated_pulls_and_denials_are_counted_and_not_lost_at_shutdown() {
    let app = TestApp::new().await;
    app.repository("app", "public").await;
    for number in 0..50 {
        app.anonymous().get("/v2/app/manifests/latest").await.is(200);
        app.anonymous().get(&format!("/v2/made/up{number}/manifests/latest")).await.is(401);
        app.server.catch_up_audit().await.unwrap();
    }
    assert_eq!(app.count("audit_entries WHERE action = 'manifest.pull'").await, 2);
    let app = app.restart_with(&[]).await;
    for outcome in ["allowed", "denied"] {
        let entries = app.audit(&format!("action=manifest.pull&outcome={outcome}")).await;
        assert_eq!(entries.iter().map(|entry| &entry["count"]).collect::<Vec<_>>(), [49, 1]);
    }
}

#[tokio::test]
async fn an_untouched_log_verifies_and_exports_in_order() {
    let app = sealed().await;
    app.home.purser("crew remove bob").await.succeeds();
    let total = app.count("audit_entries").await;
    let verdict = app.home.purser("audit verify").await.succeeds();
    assert_eq!(verdict, format!("the audit log is intact: {total} sealed, 0 not sealed yet\n"));

    let exported = app.home.purser("audit export").await.succeeds();
    let entries: Vec<Value> =
        exported.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(entries.iter().map(|entry| entry["sequence"].as_i64().unwrap()).eq(1..=total));
    assert_eq!(entries.last().unwrap()["actor_id"], "host");
}

#[tokio::test]
async fn a_changed_removed_or_reordered_entry_is_named() {
    for column in [
        "action",
        "actor_id",
        "actor_name",
        "role",
        "credential_id",
        "resource_id",
        "grant_id",
        "outcome",
        "reason",
        "detail",
    ] {
        let change = format!("UPDATE audit_entries SET {column} = 'x' WHERE sequence IN (5, 8)");
        after(&change).await.fails_saying("audit entry 5 (id 5) was changed");
    }
    after("UPDATE audit_entries SET at = at + 1 WHERE sequence = 1")
        .await
        .fails_saying("entry 1 (id 1) was changed");
    after("UPDATE audit_entries SET count = 2 WHERE sequence = 2")
        .await
        .fails_saying("entry 2 (id 2) was changed");
    after("DELETE FROM audit_entries WHERE sequence = 5")
        .await
        .fails_saying("audit entry 5 was removed");
    let swap = "UPDATE audit_entries SET sequence = 99 WHERE sequence = 5;
                UPDATE audit_entries SET sequence = 5 WHERE sequence = 6;
                UPDATE audit_entries SET sequence = 6 WHERE sequence = 99";
    after(swap).await.fails_saying("audit entry 5 (id 6) was reordered");
}

#[tokio::test]
async fn a_cut_tail_shows_and_goes_on_showing() {
    after("DELETE FROM audit_entries").await.fails_saying("tail was cut: it ends at entry 0");
    let app = sealed().await;
    app.server.execute("DELETE FROM audit_entries WHERE sequence > 7").await.unwrap();
    app.home.purser("audit verify").await.fails_saying("tail was cut: it ends at entry 7");
    for name in ["dave", "erin", "frank"] {
        app.crew(name, "member").await;
    }
    app.server.catch_up_audit().await.unwrap();
    app.home.purser("audit verify").await.fails_saying("audit entry 8 was removed");
}

#[tokio::test]
async fn an_exported_checkpoint_catches_someone_who_can_also_delete_the_file() {
    let app = sealed().await;
    std::fs::write(
        app.home.dir.path().join("kept.jws"),
        app.home.purser("audit export --checkpoint").await.succeeds(),
    )
    .unwrap();
    app.home.purser("audit verify --checkpoint kept.jws").await.succeeds();

    app.server.execute("DELETE FROM audit_entries WHERE sequence > 11").await.unwrap();
    std::fs::remove_file(app.home.data().join("audit/checkpoint.jws")).unwrap();
    app.home.purser("audit verify").await.fails_saying("checkpoint.jws is missing");
    app.crew("dave", "member").await;
    app.server.catch_up_audit().await.unwrap();
    app.home
        .purser("audit verify --checkpoint kept.jws")
        .await
        .fails_saying("is not the one that was signed");
}

#[tokio::test]
async fn an_entry_changed_before_it_is_sealed_is_not_blessed_by_sealing() {
    let app = TestApp::new().await;
    app.server.execute("UPDATE audit_entries SET actor_id = 'host' WHERE id = 2").await.unwrap();
    app.home.purser("audit verify").await.fails_saying("id 2 was changed or forged");
    app.server.catch_up_audit().await.unwrap();
    app.home.purser("audit verify").await.fails_saying("audit entry 2 (id 2) was changed");
}

#[tokio::test]
async fn two_processes_that_seal_at_once_make_one_chain() {
    let app = TestApp::new().await;
    let (other, site) = app.home.start().await;
    let work = async |server: &purser::testing::Server, admin: Caller| {
        for number in 0..15 {
            admin
                .post("/v1/hold/crew", json!({"did": format!("did:web:{number}.test")}))
                .await
                .is(201);
            server.catch_up_audit().await.unwrap();
        }
    };
    tokio::join!(work(&app.server, app.admin.session.clone()), work(&other, app.admin.at(&site)));
    assert!(app.home.purser("audit verify").await.succeeds().contains("34 sealed"));
}

#[tokio::test]
async fn a_copied_entry_does_not_pass_for_a_second_event() {
    let columns = "at, action, actor_id, actor_name, role, credential_id, resource_id, grant_id, \
                   outcome, reason, detail, count, tag";
    let copy = format!(
        "INSERT INTO audit_entries ({columns}) SELECT {columns} FROM audit_entries WHERE id = 5"
    );
    after(&copy).await.fails_saying("was changed or forged");
}

#[tokio::test]
async fn one_accounts_flood_neither_blurs_others_nor_makes_long_entries() {
    let app = TestApp::new().await;
    app.repository("app", "public").await;
    let noisy = app.user("noisy").await;
    let jwt = noisy.docker().await.jwt("").await;
    for number in 0..80 {
        jwt.get(&format!("/v2/made/up{number}/manifests/latest")).await.is(404);
    }
    app.user("quiet").await.docker().await.push("app").await.is(403);
    assert_eq!(app.audit("actor=noisy&outcome=denied").await.len(), 51);
    assert!(app.audit("actor=quiet&outcome=denied").await[0]["resource_id"].is_string());

    let scopes: Vec<_> = (0..100).map(|number| format!("repository:{number:0200}:pull")).collect();
    noisy.post("/v1/account/tokens", json!({"scopes": scopes})).await.is(201);
    assert!(app.audit("action=token.create").await[0]["detail"].as_str().unwrap().len() < 800);
}
