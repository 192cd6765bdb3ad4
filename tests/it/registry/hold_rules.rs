//! Each numbered rule of "The hold", allowing and denying, through the registry.

use crate::support::*;

#[track_caller]
fn denied_by(answer: Answer, rule: &str) {
    answer.fails(403, "DENIED").saying(&format!("(rule: {rule})"));
}

#[track_caller]
fn hidden(answer: Answer) {
    answer.fails(404, "NAME_UNKNOWN");
}

#[tokio::test]
async fn rule_1_scopes_bind_even_the_captain() {
    let app = TestApp::new().await;
    app.repository("other/app", "public").await;
    let docker = app.admin.docker_with("repository:team/*:pull,push").await;
    docker.push("team/app").await.is(201);
    docker.pull("team/app").await.is(200);
    denied_by(docker.untag("team/app").await, "outside_scope");
    denied_by(docker.push("teammate/app").await, "outside_scope");
    denied_by(docker.pull("other/app").await, "outside_scope");
}

#[tokio::test]
async fn rule_2_the_captain_may_do_anything_and_another_admin_nothing() {
    let app = TestApp::new().await;
    app.crew("alice", "member").await;
    let second = app.account("second", "admin").await;
    app.repository("alice/app", "private").await;
    app.bar(json!({"account": "admin"})).await;
    let (captain, other) = (app.admin.docker().await, second.docker().await);
    captain.pull("alice/app").await.is(200);
    captain.untag("alice/app").await.is(202);
    denied_by(other.push("alice/app").await, "not_crew");

    app.admin.patch("/v1/hold", json!({"captain": "second"})).await.is(200);
    other.push("alice/app").await.is(201);
    denied_by(captain.push("alice/app").await, "barred");
}

#[tokio::test]
async fn rule_3_a_bar_outranks_crew_grants_and_public_until_it_ends() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "admin").await;
    let docker = alice.docker().await;
    app.repository("open", "public").await;
    app.admin.grant("open", "alice", &["pull", "push"]).await.is(201);
    let bar = app.bar(json!({"account": "alice", "reason": "spam"})).await;
    hidden(docker.pull("open").await);
    denied_by(docker.push("alice/app").await, "barred");
    alice.grant("alice/*", "admin", &["pull"]).await.fails(403, "forbidden");

    app.admin.delete(&bar).await.is(204);
    docker.pull("open").await.is(200);

    app.bar(json!({"pattern": "*", "expires_at": app.server.time_in(HOUR)})).await;
    hidden(docker.pull("open").await);
    app.wait(HOUR).await;
    docker.pull("open").await.is(200);
}

#[tokio::test]
async fn rule_4_anyone_pulls_what_is_public() {
    let app = TestApp::new().await;
    for visibility in ["public", "hold", "private"] {
        app.repository(visibility, visibility).await;
    }
    let (anonymous, stranger) = (app.anonymous_docker(), app.user("stranger").await.docker().await);
    anonymous.pull("public").await.is(200);
    stranger.pull("public").await.is(200);
    anonymous.pull("hold").await.is(401);
    hidden(stranger.pull("hold").await);

    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    anonymous.pull("hold").await.is(200);
    stranger.pull("hold").await.is(200);
    anonymous.pull("private").await.is(401);
    hidden(stranger.pull("private").await);
    anonymous.push("public").await.is(401);
    anonymous.untag("public").await.is(401);
}

#[tokio::test]
async fn rule_4_a_pull_grant_admits_an_outsider_until_it_ends() {
    let app = TestApp::new().await;
    for name in ["team/a/app", "team/ab", "team/b"] {
        app.repository(name, "private").await;
    }
    let outsider = app.user("outsider").await.docker().await;
    let grant = json!({
        "repository": "team/a/*", "account": "outsider", "actions": ["pull"],
        "expires_at": app.server.time_in(HOUR),
    });
    app.admin.post("/v1/repository-grants", grant).await.is(201);
    app.admin.grant("team/b", "outsider", &["push"]).await.is(201);
    let reaching = app.admin.get("/v1/repository-grants?repository=team/a/app").await;
    assert_eq!(reaching.each("grants", "repository"), ["team/a/*"]);
    outsider.pull("team/a/app").await.is(200);
    hidden(outsider.pull("team/ab").await);
    hidden(outsider.pull("team/b").await);
    app.wait(HOUR).await;
    hidden(outsider.pull("team/a/app").await);
}

#[tokio::test]
async fn rule_5_only_crew_act_even_in_their_own_namespace() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.docker().await;
    app.admin.grant("shared", "alice", &["push", "delete"]).await.is(201);
    denied_by(alice.push("alice/app").await, "not_crew");
    denied_by(alice.push("shared").await, "not_crew");

    app.add_crew(json!({"account": "alice", "expires_at": app.server.time_in(HOUR)})).await;
    alice.push("alice/app").await.is(201);
    app.wait(HOUR).await;
    hidden(alice.pull("alice/app").await);
    denied_by(alice.untag("alice/app").await, "not_crew");
}

#[tokio::test]
async fn rule_6_pull_needs_read_and_a_private_one_needs_more() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "reader").await.docker().await;
    let bob = app.crew("bob", "member").await.docker().await;
    let mate = app.crew("mate", "admin").await.docker().await;
    app.repository("alice/app", "hold").await;
    app.repository("alice/secret", "private").await;
    bob.pull("alice/app").await.is(200);
    alice.pull("alice/secret").await.is(200);
    mate.pull("alice/secret").await.is(200);
    hidden(bob.pull("alice/secret").await);

    app.add_crew(json!({"account": "alice", "permissions": ["blob:write"]})).await;
    hidden(alice.pull("alice/app").await);
}

#[tokio::test]
async fn rule_7_push_needs_write_and_a_right_to_the_name() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    let bob = app.crew("bob", "write").await.docker().await;
    let reader = app.crew("reader", "reader").await.docker().await;
    let mate = app.crew("mate", "admin").await.docker().await;

    alice.docker().await.push("alice/app").await.is(201);
    denied_by(reader.push("reader/app").await, "needs_blob_write");

    denied_by(bob.push("alice/app").await, "no_push_right");
    for account in ["bob", "reader"] {
        alice.grant("alice/app", account, &["push"]).await.is(201);
    }
    bob.push("alice/app").await.is(201);
    denied_by(bob.push("alice/other").await, "no_push_right");
    denied_by(reader.push("alice/app").await, "needs_blob_write");

    bob.push("team/api").await.is(201);
    app.admin.set_visibility("team/api", "private").await.is(200);
    denied_by(bob.push("team/api").await, "no_push_right");
    mate.push("team/api").await.is(201);
    mate.push("alice/other").await.is(201);
}

#[tokio::test]
async fn rule_8_delete_needs_ownership_a_grant_or_the_permission() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    let bob = app.crew("bob", "member").await.docker().await;
    for name in ["alice/a", "alice/b", "alice/c"] {
        app.repository(name, "hold").await;
    }
    app.repository("alice/secret", "private").await;

    alice.docker().await.untag("alice/a").await.is(202);
    denied_by(bob.untag("alice/b").await, "no_delete_right");
    alice.grant("alice/b", "bob", &["delete"]).await.is(201);
    bob.untag("alice/b").await.is(202);

    denied_by(bob.untag("alice/c").await, "no_delete_right");
    app.add_crew(json!({"account": "bob", "permissions": ["blob:read", "blob:delete"]})).await;
    bob.untag("alice/c").await.is(202);
    denied_by(bob.untag("alice/secret").await, "no_delete_right");
}

#[tokio::test]
async fn rule_9_having_pushed_something_shared_gives_no_further_right() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await;
    let docker = bob.docker().await;
    docker.push("shared").await.is(201);
    denied_by(docker.untag("shared").await, "no_delete_right");
    bob.set_visibility("shared", "private").await.fails(403, "forbidden");
    bob.delete(&bob.repository_path("shared").await).await.fails(403, "forbidden");
    app.crew("mate", "admin").await.docker().await.untag("shared").await.is(202);
}

#[tokio::test]
async fn owners_crew_admins_and_the_captain_manage_a_repository() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    let bob = app.crew("bob", "member").await;
    let mate = app.crew("mate", "admin").await;
    app.repository("alice/app", "hold").await;
    let path = alice.repository_path("alice/app").await;

    bob.set_visibility("alice/app", "private").await.fails(403, "forbidden").saying("not_manager");
    bob.grant("alice/*", "bob", &["push"]).await.fails(403, "forbidden");
    alice.set_visibility("alice/app", "private").await.is(200);
    let unknown = bob.get(&format!("/v1/repositories/repo_{}", "a".repeat(24))).await.is(404);
    assert_eq!(bob.patch(&path, json!({})).await.is(404).body, unknown.body);

    let grant = mate.grant("alice/app", "bob", &["pull"]).await.is(201);
    assert_eq!(grant.json()["grant"]["never_expires"], true);
    assert_eq!(bob.get(&path).await.is(200).at("/repository/owner"), "alice");
    let grant_path = format!("/v1/repository-grants/{}", grant.at("/grant/grant_id"));
    for user in [&alice, &bob, &mate] {
        assert_eq!(user.get("/v1/repository-grants").await.each("grants", "account"), ["bob"]);
    }
    bob.delete(&grant_path).await.fails(403, "forbidden");

    alice.delete(&path).await.is(204);
    hidden(alice.docker().await.pull("alice/app").await);
    alice.delete(&grant_path).await.is(404);
}

#[tokio::test]
async fn on_a_private_hold_an_owner_cannot_go_public() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    let create = async |name: &str, visibility: &str| {
        alice.post("/v1/repositories", json!({"name": name, "visibility": visibility})).await
    };
    create("alice/app", "private").await.is(201);
    create("alice/app", "private").await.fails(409, "repository_exists");
    create("alice/open", "public").await.fails(403, "forbidden").saying("private_hold");
    alice
        .set_visibility("alice/app", "public")
        .await
        .fails(403, "forbidden")
        .saying("private_hold");
    app.crew("mate", "admin").await.set_visibility("alice/app", "public").await.is(200);

    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    create("alice/open", "public").await.is(201);
}

#[tokio::test]
async fn an_explanation_is_the_real_decision() {
    let app = TestApp::new().await;
    let auditor = app.account("auditor", "auditor").await;
    let alice = app.user("alice").await;
    let explain = async || {
        let question =
            json!({"account": "alice", "action": "push", "resource": "repository:alice/app"});
        let answer = auditor.post("/admin/api/policy/explain", question).await.is(200);
        (answer.json()["allowed"].clone(), answer.at("/rule"))
    };
    assert_eq!(explain().await, (json!(false), "not_crew".into()));
    app.add_crew(json!({"account": "alice"})).await;
    assert_eq!(explain().await, (json!(true), "owner".into()));
    let disable = json!({"account_state": "disabled"});
    app.admin.patch(&format!("/admin/api/accounts/{}", alice.id), disable).await.is(200);
    assert_eq!(explain().await, (json!(false), "inactive_account".into()));
}
