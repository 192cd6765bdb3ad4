//! What a team's roles allow, who manages a team, and what happens to its namespace.

use super::{Payments, rights};
use crate::support::gate::GateFile;
use crate::support::*;

const ALL: &str = "pull push delete";

#[tokio::test]
async fn each_role_has_its_rights_and_other_crew_can_at_most_pull() {
    let Payments { app, lead, dev, guest } = Payments::new().await;
    let (crew, boss) = (app.crew("crew", "member").await, app.crew("boss", "admin").await);
    let deleter = app.user("deleter").await;
    app.add_crew(
        json!({"account": "deleter", "permissions": ["blob:read", "blob:write", "blob:delete"]}),
    )
    .await;
    for (visibility, outsiders) in [("private", ""), ("hold", "pull"), ("public", "pull")] {
        let expected = [
            (&guest, "pull"),
            (&dev, "pull push"),
            (&lead, ALL),
            (&boss, ALL),
            (&app.admin, ALL),
            (&crew, outsiders),
            (&deleter, outsiders),
        ];
        if visibility != "private" {
            app.admin.set_visibility("payments/api", visibility).await.is(200);
        }
        for (user, rights_) in expected {
            assert_eq!(
                rights(&user.docker().await, "payments/api").await,
                rights_,
                "{}, {visibility}",
                user.name
            );
        }
    }
    crew.docker().await.push("payments/new").await.is(403).saying("not_team_member");
    guest.docker().await.push("payments/new").await.is(403).saying("team_role_too_low");
    dev.post("/v1/repositories", json!({"name": "payments/made"})).await.is(201);
    guest.post("/v1/repositories", json!({"name": "payments/other"})).await.is(403);
    // Membership is no crew record.
    lead.docker().await.push("lead/app").await.is(403).saying("not_crew");
}

#[tokio::test]
async fn a_removal_an_expiry_and_a_bar_each_stop_the_next_request() {
    let Payments { app, lead, dev, guest } = Payments::new().await;
    let mut jwts = Vec::new();
    for user in [&lead, &dev, &guest] {
        jwts.push(user.docker().await.on("payments/api").await);
    }
    let pulls = async || {
        let each = jwts.iter().map(async |jwt| jwt.manifest("payments/api", "latest").await.status);
        futures_util::future::join_all(each).await
    };
    let (path, soon) = ("/v1/teams/payments/members/guest", app.server.time_in(MINUTE));
    lead.put(path, json!({"expires_at": soon})).await.is(200).saying("reader");
    assert_eq!(lead.put(path, json!({"role": "member"})).await.at("/member/expires_at"), soon);
    assert_eq!(pulls().await, [200, 200, 200]);
    app.wait(MINUTE).await;
    assert_eq!(pulls().await, [200, 200, 404]);
    lead.delete("/v1/teams/payments/members/dev").await.is(204);
    assert_eq!(pulls().await, [200, 404, 404]);
    app.bar(json!({"account": "lead"})).await;
    assert_eq!(pulls().await, [404, 404, 404]);
    lead.put(path, json!({})).await.is(403).saying("barred");
}

#[tokio::test]
async fn a_warm_pull_reads_no_table() {
    let Payments { app, dev, guest, .. } = Payments::new().await;
    let (warm, cold) = (guest.docker().await, dev.docker().await);
    let (warm, image) = (warm.on("payments/api").await, Image::new("payments/api"));
    warm.pulls_whole("payments/api", "latest", &image).await;
    let tables = "accounts access_tokens hold crew barred teams team_members team_robots repository_grants \
                  namespaces repositories tags manifests repository_blobs blobs";
    for table in tables.split(' ') {
        app.server.execute(&format!("ALTER TABLE {table} RENAME TO no_{table}")).await.unwrap();
    }
    warm.pulls_whole("payments/api", "latest", &image).await;
    cold.0.get("/auth/token?scope=repository:payments/api:pull").await.is(500);
}

#[tokio::test]
async fn a_team_admin_manages_the_team_and_nothing_outside_it() {
    let Payments { app, lead, dev, .. } = Payments::new().await;
    app.team("search", &[]).await;
    app.admin.docker().await.push("search/api").await.is(201);
    let theirs = app.admin.repository_path("search/api").await;

    lead.patch("/v1/teams/payments", json!({"description": "Cards"})).await.is(200).saying("Cards");
    lead.patch("/v1/teams/payments", json!({"name": "other"})).await.is(400);
    lead.grant("payments/*", "admin", &["pull"]).await.is(201);
    dev.grant("payments/*", "dev", &["delete"]).await.is(403).saying("not_team_admin");
    dev.put("/v1/teams/payments/members/dev", json!({"role": "admin"})).await.is(403);
    assert_eq!(
        dev.get("/v1/teams/payments/members").await.each("members", "username"),
        ["dev", "guest", "lead"]
    );
    assert_eq!(lead.get("/v1/teams").await.each("teams", "name"), ["payments"]);
    assert_eq!(app.admin.get("/v1/teams").await.each("teams", "name"), ["payments", "search"]);

    for pattern in ["*", "search/*", "payments2/*", "lead/*"] {
        lead.grant(pattern, "lead", &["pull"]).await.is(403);
    }
    for call in [
        lead.post("/v1/teams", json!({"name": "mine"})),
        lead.delete("/v1/teams/payments"),
        lead.post("/v1/hold/crew", json!({"account": "lead"})),
        lead.patch("/v1/hold/namespaces/payments", json!({"quota": "unlimited"})),
        lead.patch("/v1/hold/namespaces/payments", json!({"visibility": "public"})),
        lead.patch("/v1/hold/namespaces/search", json!({"visibility": "hold"})),
        lead.post("/v1/access/apply", json!({"file": ""})),
        lead.get("/v1/access/export"),
        lead.get("/v1/access?who=dev"),
    ] {
        call.await.is(403);
    }
    for team in ["search", "no-such-team"] {
        lead.get(&format!("/v1/teams/{team}")).await.is(404);
        lead.put(&format!("/v1/teams/{team}/members/lead"), json!({})).await.is(404);
    }
    lead.patch(&theirs, json!({"visibility": "hold"})).await.is(404);
}

#[tokio::test]
async fn a_team_adopts_a_shared_namespace_and_leaves_its_images_behind() {
    let app = TestApp::new().await;
    let (alice, bob) = (app.crew("alice", "member").await, app.crew("bob", "member").await);
    let (member, other) = (alice.docker().await, bob.docker().await);
    other.push("tools/lint").await.is(201);
    app.team("tools", &[("alice", "member")]).await;
    member.push("tools/new").await.is(201);
    assert_eq!(
        [rights(&other, "tools/lint").await, rights(&other, "tools/new").await],
        ["pull", ""]
    );
    let settings = "/v1/hold/namespaces/tools";
    app.admin.get(settings).await.saying(r#""has_adopted_repositories":true"#);
    app.admin
        .get(&app.admin.repository_path("tools/lint").await)
        .await
        .saying(r#""visibility":false"#);
    app.admin
        .patch(settings, json!({"visibility": "private"}))
        .await
        .saying(r#""has_adopted_repositories":false"#);
    assert_eq!(
        [rights(&other, "tools/lint").await, rights(&member, "tools/lint").await],
        ["", "pull push"]
    );

    app.admin.post("/v1/teams", json!({"name": "tools"})).await.is(409);
    app.admin.post("/v1/teams", json!({"name": "alice"})).await.fails(409, "namespace_taken");
    app.admin.post("/v1/teams", json!({"name": "example.com"})).await.is(400);
    app.create_account("tools", "user").await.fails(409, "namespace_taken");

    app.admin.delete("/v1/teams/tools").await.is(204);
    assert_eq!([rights(&other, "tools/lint").await, rights(&member, "tools/lint").await], ["", ""]);
    app.create_account("tools", "user").await.fails(409, "namespace_taken");
    app.team("tools", &[("bob", "reader")]).await;
    assert_eq!(
        [rights(&other, "tools/lint").await, rights(&member, "tools/lint").await],
        ["pull", ""]
    );
}

#[tokio::test]
async fn grants_can_name_a_team_or_every_repository_and_are_not_repeated() {
    let Payments { app, dev, guest, .. } = Payments::new().await;
    app.repository("admin/base", "private").await;
    let grant = json!({"repository": "admin/*", "team": "payments", "actions": ["pull", "push"]});
    let first = app.admin.post("/v1/repository-grants", grant.clone()).await.is(201);
    let second = app.admin.post("/v1/repository-grants", grant).await.is(201);
    assert_eq!(first.at("/grant/grant_id"), second.at("/grant/grant_id"));
    assert_eq!(app.count("repository_grants").await, 1);
    assert_eq!(rights(&dev.docker().await, "admin/base").await, "pull push");
    assert_eq!(rights(&guest.docker().await, "admin/base").await, "pull");
    app.admin.delete("/v1/teams/payments/members/dev").await.is(204);
    assert_eq!(rights(&dev.docker().await, "admin/base").await, "");

    let cluster = app.user("cluster").await.docker().await;
    app.crew("boss", "admin")
        .await
        .grant("*", "cluster", &["pull"])
        .await
        .is(403)
        .saying("not_captain");
    app.admin.grant("*", "cluster", &["pull"]).await.is(201);
    app.repository("later/app", "private").await;
    for name in ["admin/base", "payments/api", "later/app"] {
        assert_eq!(rights(&cluster, name).await, "pull");
    }
    let catalog = |answer: Answer| answer.is(200).json()["repositories"].take();
    let of_cluster = catalog(cluster.jwt("registry:catalog:*").await.get("/v2/_catalog").await);
    assert_eq!(of_cluster, json!(["admin/base", "later/app", "payments/api"]));
    let of_guest =
        catalog(guest.docker().await.jwt("registry:catalog:*").await.get("/v2/_catalog").await);
    assert_eq!(of_guest, json!(["admin/base", "payments/api"]));
}

#[tokio::test]
async fn a_mistyped_namespace_is_refused_with_the_nearest_team() {
    let Payments { app, .. } = Payments::new().await;
    app.add_crew(json!({"account": "dev"})).await;
    app.admin.docker().await.push("tools/lint").await.is(201);
    let app = app.restart_with(&[("HOLD__SHARED_NAMESPACES", "false")]).await;
    let docker = app.site.login("dev").await.docker().await;
    for docker in [&docker, &app.site.login("lead").await.docker().await, &app.admin.docker().await]
    {
        docker.push("paymnets/api").await.is(403).saying("unowned_namespace").saying("payments");
    }
    assert_eq!(app.count("namespaces WHERE name = 'paymnets'").await, 0);
    for name in ["payments/web", "dev/app", "tools/other"] {
        docker.push(name).await.is(201);
    }
}

#[tokio::test]
async fn a_teams_robot_is_added_in_one_step_and_reaches_only_what_the_team_can() {
    let Payments { app, lead, dev, .. } = Payments::new().await;
    let robots = "/v1/teams/payments/robots";
    dev.post(robots, json!({})).await.is(403);
    lead.post(robots, json!({"username": "deploy"})).await.is(400);
    let made = lead.post(robots, json!({})).await.is(201);
    let robot = Docker(app.site.basic("ci-payments", &made.at("/token")));
    assert_eq!(rights(&robot, "payments/api").await, "pull push");

    // Whatever others give the robot, the team's admin could use through its token.
    app.team("search", &[]).await;
    app.admin.docker().await.push("search/api").await.is(201);
    app.admin.put("/v1/teams/search/members/ci-payments", json!({})).await;
    app.admin.post("/v1/hold/crew", json!({"account": "ci-payments", "role": "admin"})).await;
    app.admin.grant("*", "ci-payments", &["pull"]).await;
    assert_eq!(rights(&robot, "search/api").await, "");

    // Nor does adding someone else's robot give the team's admin its tokens.
    app.admin
        .post("/admin/api/accounts", json!({"username": "cluster", "robot": true}))
        .await
        .is(201);
    lead.put("/v1/teams/payments/members/cluster", json!({})).await.is(200);
    lead.post(&format!("{robots}/cluster/tokens"), json!({})).await.is(404);
    lead.delete(&format!("{robots}/cluster")).await.is(404);

    let second = lead.post(&format!("{robots}/ci-payments/tokens"), json!({})).await.is(201);
    lead.delete(&format!("{robots}/ci-payments/tokens/{}", made.at("/token_id"))).await.is(204);
    robot.0.get("/auth/token").await.is(401);
    let robot = app.site.basic("ci-payments", &second.at("/token"));
    robot.get("/auth/token").await.is(200);
    app.admin.delete("/v1/teams/payments").await.is(204);
    robot.get("/auth/token").await.is(401);
    assert_eq!(app.count("accounts WHERE robot = 1").await, 1);
}

#[tokio::test]
async fn the_gate_can_require_a_team_and_a_role_in_it() {
    let route =
        |path, team| format!("[[gate.routes]]\npath = '{path}'\nrequire = {{ team = '{team}' }}\n");
    let file =
        GateFile::of(&[route("/wiki", "payments"), route("/deploy", "payments:member")].concat());
    let Payments { app, lead, dev, guest } = Payments::on(file.app().await).await;
    let passes = async |user: &User| {
        [user.check("GET /wiki").await.status, user.check("GET /deploy").await.status]
            .map(|it| it < 300)
    };
    assert_eq!([passes(&lead).await, passes(&dev).await], [[true, true]; 2]);
    assert_eq!(passes(&guest).await, [true, false]);
    assert_eq!(passes(&app.admin).await, [false, false]);
    app.bar(json!({"account": "dev"})).await;
    lead.delete("/v1/teams/payments/members/guest").await.is(204);
    assert_eq!([passes(&dev).await, passes(&guest).await], [[false, false]; 2]);
}

#[tokio::test]
async fn a_robots_name_takes_no_namespace_from_anyone_else() {
    let Payments { app, lead, .. } = Payments::new().await;
    let (robots, settings) = ("/v1/teams/payments/robots", "/v1/hold/namespaces/payments-eu");
    app.admin.patch(settings, json!({"immutable_tags": ["v*"]})).await.is(200);
    lead.post(robots, json!({"username": "payments-eu"})).await.fails(409, "namespace_taken");
    app.user("payments-eu").await;
    app.admin.get(settings).await.saying("v*");
    lead.post(robots, json!({"username": "payments-eu"})).await.is(409).saying("another name");

    let crew = app.crew("crew", "member").await.docker().await;
    lead.post(robots, json!({"username": "payments-us"})).await.is(201);
    crew.push("payments-us/app").await.is(403);
    lead.delete(&format!("{robots}/payments-us")).await.is(204);
    crew.push("payments-us/app").await.is(201);
}

#[tokio::test]
async fn revoking_within_a_namespace_removes_nothing_outside_it() {
    let Payments { app, dev, .. } = Payments::new().await;
    app.team("search", &[("dev", "member")]).await;
    app.add_crew(json!({"account": "dev"})).await;
    for pattern in ["*", "payments/api", "search/*"] {
        app.admin.grant(pattern, "dev", &["pull"]).await.is(201);
    }
    let left =
        app.admin.post("/v1/access/revoke", json!({"who": "dev", "namespace": "payments"})).await;
    assert_eq!(left.is(200).each("sources", "kind"), ["crew", "grant"]);
    let own = dev.post("/v1/access/revoke", json!({"who": "dev"})).await.is(200);
    assert_eq!(own.each("sources", "kind"), ["crew", "team", "grant", "grant"]);
}
