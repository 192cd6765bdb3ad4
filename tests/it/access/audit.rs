//! The audit log answers who was refused, where, and what was deleted.

use super::Payments;
use crate::support::*;

async fn fields(app: &TestApp, query: &str, field: &str) -> Vec<Value> {
    app.audit(query).await.iter().map(|entry| entry[field].clone()).collect()
}

#[tokio::test]
async fn an_expired_or_revoked_token_is_named_in_the_log_and_its_holder_is_told() {
    let Payments { app, dev, .. } = Payments::new().await;
    let brief = json!({"scopes": ["repository:*:pull"], "expires_at": app.server.time_in(MINUTE)});
    let expired = dev.post("/v1/account/tokens", brief).await.is(201);
    let (revoked_id, revoked) = dev.token(&["repository:*:pull"]).await;
    dev.delete(&format!("/v1/account/tokens/{revoked_id}")).await.is(204);
    app.wait(2 * HOUR).await;
    // The job that removes expired tokens must not make them anonymous.
    for _ in 0..2 {
        for (id, secret, word) in [
            (&*expired.at("/token_id"), &*expired.at("/token"), "expired"),
            (&revoked_id, revoked.secret(), "revoked"),
        ] {
            app.site.basic("dev", secret).get("/auth/token").await.is(401).saying(word);
            app.site.bearer(secret).get("/v1/repositories").await.is(401).saying(word);
            let entries = app.audit("actor=dev&outcome=denied").await;
            let reason = format!("token_{word}");
            assert!(
                entries.iter().any(|it| it["credential_id"] == id && it["reason"] == reason),
                "{entries:?}"
            );
        }
        app.server.run_jobs().await.unwrap();
    }
    assert_eq!(app.audit("actor=anonymous&outcome=denied").await, [] as [Value; 0]);
    let unknown =
        app.site.basic("dev", &format!("pur_{}", "a".repeat(52))).get("/auth/token").await.is(401);
    assert!(!unknown.text().contains("has expired"), "{}", unknown.text());
    assert_eq!(app.audit("actor=anonymous&outcome=denied").await.len(), 1);
}

#[tokio::test]
async fn refusals_and_deletions_are_found_by_repository_and_tag() {
    let Payments { app, lead, .. } = Payments::new().await;
    let (docker, image) = (lead.docker().await, Image::new("old"));
    lead.patch("/v1/hold/namespaces/payments", json!({"immutable_tags": ["v*"]})).await.is(200);
    for (name, tag) in [("payments/api", "rc1"), ("payments/api", "rc2"), ("payments/web", "v1")] {
        docker.push_image(name, tag, &image).await.is(201);
    }
    docker.on("payments/api").await.delete_manifest("payments/api", &image.digest()).await.is(202);
    for tag in ["rc1", "rc2"] {
        let query = format!("repository=payments/api&tag={tag}");
        assert_eq!(fields(&app, &query, "action").await, ["manifest.delete", "manifest.push"]);
    }

    docker
        .push_image("payments/web", "v1", &Image::new("new"))
        .await
        .is(403)
        .saying("payments/web");
    app.admin.patch("/v1/hold/namespaces/payments", json!({"quota": 1})).await.is(200);
    docker.push("payments/big").await.is(403).saying("payments/big");
    for (query, reasons) in [
        ("repository=payments/web", &["tag_immutable"][..]),
        ("tag=v1", &["tag_immutable"]),
        ("repository=payments/big", &["quota_exceeded"]),
        ("repository=payments/api", &[]),
    ] {
        assert_eq!(
            fields(&app, &format!("outcome=denied&{query}"), "reason").await,
            reasons,
            "{query}"
        );
    }
    // The entries outlive the repository.
    lead.delete(&lead.repository_path("payments/api").await).await.is(204);
    assert_eq!(app.audit("repository=payments/api&tag=rc1").await.len(), 2);
}

#[tokio::test]
async fn a_reader_that_follows_the_cursor_sees_each_entry_once() {
    let app = TestApp::new().await;
    let token = app.admin.token(&["admin:audit"]).await.1;
    let (mut cursor, mut seen) = (0, Vec::new());
    for team in ["a-team", "b-team", "c-team"] {
        app.team(team, &[]).await;
        app.server.catch_up_audit().await.unwrap();
        let feed = token.get(&format!("/admin/api/audit/feed?after={cursor}")).await.is(200);
        assert_eq!(
            feed.each("entries", "action").iter().filter(|it| *it == "team.create").count(),
            1
        );
        seen.extend(feed.each("entries", "sequence"));
        cursor = feed.json()["cursor"].as_u64().unwrap();
    }
    assert_eq!(seen, (1..=cursor).collect::<Vec<_>>());
    let printed = app.home.purser("audit export --cursor 2").await.succeeds();
    assert_eq!(
        serde_json::from_str::<Value>(printed.lines().next().unwrap()).unwrap()["sequence"],
        3
    );
}
