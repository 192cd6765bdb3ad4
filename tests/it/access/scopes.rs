//! Managing and auditing with an access token.

use super::Payments;
use crate::support::*;

#[tokio::test]
async fn only_a_token_with_the_scope_manages_access_and_only_as_far_as_its_account() {
    let Payments { app, lead, .. } = Payments::new().await;
    let api = lead.repository_path("payments/api").await;
    let older = ["repository:*:*", "admin:users", "admin:dlq", "admin:metrics", "gate:access"];
    let (older, captain) =
        (app.admin.token(&older).await.1, app.admin.token(&["admin:access"]).await.1);
    let team_admin = lead.token(&["admin:access"]).await.1;
    let grant = json!({"repository": "payments/*", "account": "guest", "actions": ["push"]});
    for (method, path, body, is_the_teams) in [
        ("PUT", "/v1/teams/payments/members/dev", json!({"role": "reader"}), true),
        ("POST", "/v1/repository-grants", grant, true),
        ("PATCH", &*api, json!({"visibility": "hold"}), true),
        ("PATCH", "/v1/hold/namespaces/payments", json!({"immutable_tags": ["v*"]}), true),
        ("PATCH", "/v1/hold/namespaces/payments", json!({"quota": "1GB"}), false),
        ("POST", "/v1/teams", json!({"name": "search"}), false),
        ("POST", "/v1/hold/crew", json!({"account": "dev"}), false),
        ("POST", "/v1/hold/barred", json!({"account": "guest"}), false),
        ("POST", "/v1/access/apply", json!({"file": ""}), false),
    ] {
        let works = async |token: &Caller| {
            token.call(method, path).body(body.to_string()).await.status < 300
        };
        let outcomes = [works(&older).await, works(&team_admin).await, works(&captain).await];
        assert_eq!(outcomes, [false, is_the_teams, true], "{method} {path}");
    }
    // The scope reaches no image, no account and no log, and cannot hand over the hold.
    Docker(app.site.basic("admin", captain.secret())).pull("payments/api").await.is(403);
    for call in [
        captain.delete(&api),
        captain.get("/admin/api/accounts"),
        captain.get("/admin/api/audit"),
        captain.patch("/v1/hold", json!({"captain": "lead"})),
        team_admin.get("/admin/api/teams"),
    ] {
        assert!([401, 403].contains(&call.await.status));
    }
}

#[tokio::test]
async fn no_token_widens_itself() {
    let Payments { app, lead, .. } = Payments::new().await;
    let temporary = json!({"role": "admin", "expires_at": app.server.time_in(DAY)});
    app.admin.put("/v1/teams/payments/members/lead", temporary).await.is(200);
    let token = lead.token(&["admin:access", "repository:*:*"]).await.1;
    let own_grant =
        |name| json!({"repository": "payments/*", "account": name, "actions": ["pull"]});
    let operator = app.account("operator", "admin").await;
    let operators = operator.token(&["admin:access", "repository:*:*"]).await.1;
    app.team("platform", &[("lead", "reader"), ("operator", "reader")]).await;
    let to_own_team = json!({"repository": "payments/*", "team": "platform", "actions": ["pull"]});
    let file = "[[teams]]\nname = 'search'\nadmins = ['operator']";
    for call in [
        token.put("/v1/teams/payments/members/lead", json!({"expires_at": null})),
        token.post("/v1/repository-grants", own_grant("lead")),
        operators.put("/admin/api/teams/payments/members/operator", json!({})),
        operators.post("/admin/api/repository-grants", own_grant("operator")),
        operators.post("/admin/api/hold/crew", json!({"account": "operator"})),
        token.post("/v1/repository-grants", to_own_team.clone()),
        operators.post("/admin/api/repository-grants", to_own_team.clone()),
        operators.post("/admin/api/hold/crew", json!({"pattern": "*"})),
        operators.post("/admin/api/access/apply", json!({"file": file})),
    ] {
        call.await.is(403).saying("own_access");
    }
    for call in [
        token.post("/v1/account/tokens", json!({"scopes": ["repository:*:*"]})),
        token.post("/v1/teams/payments/robots", json!({})),
    ] {
        assert!([401, 403].contains(&call.await.status));
    }
    lead.post("/v1/repository-grants", to_own_team).await.is(201);
    operator.put("/admin/api/teams/payments/members/operator", json!({})).await.is(200);
    operators.put("/admin/api/teams/payments/members/guest", json!({})).await.is(200);
}

#[tokio::test]
async fn an_auditors_token_reads_the_log_and_the_metrics_by_its_scopes() {
    let app = TestApp::new().await;
    let (auditor, user) = (app.account("auditor", "auditor").await, app.user("user").await);
    let reads = async |token: &Caller| {
        let paths =
            ["/admin/api/audit", "/admin/api/audit/feed", "/admin/metrics", "/admin/api/teams"];
        futures_util::future::join_all(paths.map(async |path| token.get(path).await.status)).await
    };
    assert_eq!(reads(&auditor.token(&["admin:audit"]).await.1).await, [200, 200, 403, 403]);
    assert_eq!(
        reads(&auditor.token(&["admin:metrics", "admin:access"]).await.1).await,
        [403, 403, 200, 403]
    );
    let early = user.token(&["admin:audit", "admin:metrics"]).await.1;
    assert_eq!(reads(&early).await, [403; 4]);
    app.admin
        .patch(&format!("/admin/api/accounts/{}", user.id), json!({"role": "auditor"}))
        .await
        .is(200);
    assert_eq!(reads(&early).await, [401; 4]);
}
