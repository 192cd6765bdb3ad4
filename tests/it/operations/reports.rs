//! Who can reach what, the access review, the overview, and exports.

use crate::support::*;

/// Each as "who: action, action (rule of the first)".
fn summary(answer: &Answer) -> Vec<String> {
    let line = |reach: &Value| {
        let who = reach["account"].as_str().or(reach["audience"].as_str()).unwrap().to_owned();
        let ways = reach["ways"].as_array().unwrap();
        let actions: Vec<_> = ways.iter().map(|way| way["action"].as_str().unwrap()).collect();
        format!("{who}: {} ({})", actions.join(" "), ways[0]["rule"].as_str().unwrap())
    };
    answer.json()["access"].as_array().unwrap().iter().map(line).collect()
}

#[tokio::test]
async fn an_owner_is_told_everyone_who_can_reach_a_repository() {
    let app = TestApp::new().await;
    let (alice, reader) = (app.crew("alice", "member").await, app.crew("reader", "reader").await);
    for name in ["boss", "barred", "disabled"] {
        app.crew(name, "admin").await;
    }
    app.bar(json!({"account": "barred"})).await;
    app.home.purser("account disable disabled").await.succeeds();
    app.user("guest").await;
    alice.docker().await.push("alice/app").await.is(201);
    alice.grant("alice/*", "guest", &["pull", "push"]).await.is(201);
    let path = alice.repository_path("alice/app").await + "/access";
    reader.get(&path).await.is(403);

    let mut expected = vec![
        "admin: pull push delete (captain)",
        "alice: pull push delete (crew_read)",
        "boss: pull push delete (crew_read)",
        "guest: pull (repository_grant)",
        "reader: pull (crew_read)",
    ];
    assert_eq!(summary(&alice.get(&path).await), expected);
    let (mut paged, mut query) = (Vec::new(), "limit=2".to_owned());
    loop {
        let page = alice.get(&format!("{path}?{query}")).await;
        paged.extend(summary(&page));
        let Some(cursor) = page.json()["next_cursor"].as_str().map(str::to_owned) else { break };
        query = format!("limit=2&cursor={cursor}");
    }
    paged.sort();
    assert_eq!(paged, expected);

    alice.set_visibility("alice/app", "private").await.is(200);
    expected.splice(
        1..,
        [
            "alice: pull push delete (owner)",
            "boss: pull push delete (crew_admin)",
            "guest: pull (repository_grant)",
        ],
    );
    assert_eq!(summary(&alice.get(&path).await), expected);

    app.admin.set_visibility("alice/app", "public").await.is(200);
    assert_eq!(
        summary(&alice.get(&path).await)[..2],
        ["anyone: pull (public_repository)", expected[0]]
    );
    app.admin.set_visibility("alice/app", "hold").await.is(200);
    app.add_crew(json!({"pattern": "*"})).await;
    assert_eq!(summary(&alice.get(&path).await)[0], "any_account: pull (crew_read)");
}

#[tokio::test]
async fn an_owner_is_told_everyone_who_can_reach_an_incident_and_an_auditor_why() {
    let app = TestApp::new().await;
    let owner = app.user("owner").await;
    let (friend, former) = (
        owner.befriend(app.user("friend").await).await,
        owner.befriend(app.user("former").await).await,
    );
    let recording = owner.record().await;
    recording.grant(&friend, json!({"data_class": "metadata"})).await;
    let revoked = recording.grant(&former, json!({})).await;
    owner.post(&format!("/v1/sharing-grants/{revoked}/revoke"), json!({})).await.is(200);
    recording.link(json!({})).await;
    recording.link(json!({"expires_at": app.server.time_in(MINUTE)})).await;
    app.wait(MINUTE).await;

    assert_eq!(
        summary(&owner.get(&recording.path("/access")).await),
        [
            "friend: read (sharing_grant)",
            "owner: read download record share delete (incident_owner)",
            "link: read download (viewer_link)"
        ]
    );
    friend.get(&recording.path("/access")).await.is(404);
    for (account, action, rule) in [
        ("friend", "read", "sharing_grant"),
        ("friend", "download", "outside_grant"),
        ("former", "read", "grant_not_active"),
        ("admin", "download", "no_grant"),
        ("owner", "delete", "incident_owner"),
    ] {
        let question = json!({"account": account, "action": action, "resource": format!("incident:{}", recording.incident_id)});
        assert_eq!(app.admin.post("/admin/api/policy/explain", question).await.at("/rule"), rule);
    }
}

#[tokio::test]
async fn a_capture_device_is_not_told_whom_a_grant_is_for() {
    let app = TestApp::new().await;
    let friend = app.admin.befriend(app.user("friend").await).await;
    let recording = app.admin.token(&["incidents:capture"]).await.1.record().await;
    let id = recording.by(&app.admin).grant(&friend, json!({})).await;
    for path in [recording.path("/sharing-grants"), format!("/v1/sharing-grants/{id}")] {
        app.admin.get(&path).await.saying("friend");
        assert!(!recording.by.get(&path).await.is(200).text().contains("friend"));
    }
}

#[tokio::test]
async fn the_review_lists_what_never_expires_and_what_goes_unused() {
    let app = TestApp::new().await;
    let (busy, idle) = (app.crew("busy", "member").await, app.user("idle").await);
    app.add_crew(json!({"account": "idle", "expires_at": app.server.time_in(365 * DAY)})).await;
    app.user("lapsed").await;
    app.add_crew(json!({"account": "lapsed", "expires_at": app.server.time_in(DAY)})).await;
    app.wait(SECOND).await;
    app.admin.grant("team/*", "busy", &["push"]).await.is(201);
    app.wait(SECOND).await;
    app.admin.grant("other/*", "idle", &["pull"]).await.is(201);
    app.wait(SECOND).await;
    idle.post("/v1/account/tokens", json!({"scopes": ["admin:dlq"], "expires_at": null}))
        .await
        .is(201);
    let docker = busy.docker().await;
    app.wait(40 * DAY).await;
    docker.push("team/api").await.is(201);

    let admin = app.site.login("admin").await;
    admin.totp("verify", Some(&totp(&app.admin.seed, app.now()))).await.is(200);
    let found = async |query: &str| {
        let (mut lines, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = admin
                .get(&format!("/admin/api/access-review?limit=2&{query}{cursor}"))
                .await
                .is(200)
                .json();
            let line = |it: &Value| {
                format!("{} {}", it["holder"].as_str().unwrap(), it["kind"].as_str().unwrap())
            };
            lines.extend(page["findings"].as_array().unwrap().iter().map(line));
            let Some(next) = page["next_cursor"].as_str() else { return lines };
            cursor = format!("&cursor={next}");
        }
    };
    assert_eq!(
        found("").await,
        ["busy crew", "busy repository_grant", "idle repository_grant", "idle token"]
    );
    assert_eq!(found("concern=unused").await, ["idle crew", "idle repository_grant", "idle token"]);
    assert!(found("concern=unused&days=41").await.is_empty());
}

#[tokio::test]
async fn the_overview_counts_each_event_once_in_its_day() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    docker.push("app").await.is(201);
    app.admin.record().await.upload(1, b"sound").await.is(201);
    app.admin.get("/admin/api/overview").await.is(200);
    app.wait(2 * DAY).await;
    for _ in 0..3 {
        docker.pull("app").await.is(200);
    }
    app.site.try_login("admin", "wrong").await.is(401);
    app.anonymous().get("/v2/app/manifests/latest").await.is(401);

    let admin = app.site.login("admin").await;
    admin.totp("verify", Some(&totp(&app.admin.seed, app.now()))).await.is(200);
    let _ = tokio::join!(admin.get("/admin/api/overview"), admin.get("/admin/api/overview"));
    let days = admin.get("/admin/api/overview").await.json()["days"].take();
    let last_four = |measure: &str| json!(days[measure].as_array().unwrap()[26..]);
    assert_eq!(last_four("pushes"), json!([0, 1, 0, 0]));
    assert_eq!(last_four("pulls"), json!([0, 0, 0, 3]));
    assert_eq!(last_four("denials"), json!([0, 0, 0, 1]));
    assert_eq!(last_four("image_bytes"), json!([0, 5, 5, 5]));
    assert_eq!(last_four("evidence_bytes"), json!([0, 5, 5, 5]));
}

#[tokio::test]
async fn tags_come_with_their_platforms_and_sizes() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    let mut image = Image::new("a layer");
    image.config = br#"{"os":"linux","architecture":"arm64","variant":"v8"}"#.into();
    image.manifest["config"] =
        descriptor("application/vnd.oci.image.config.v1+json", &image.config);
    docker.push_image("app", "single", &image).await.is(201);
    app.wait(SECOND).await;
    let child = |os: &str, architecture: &str| {
        let mut child = descriptor(OCI_MANIFEST, image.manifest.to_string().as_bytes());
        child["platform"] = json!({"os": os, "architecture": architecture});
        child
    };
    let children =
        [child("linux", "amd64"), child("unknown", "unknown"), child("windows", "amd64")];
    let index = json!({"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": children});
    docker.on("app").await.put_manifest("app", "multi", &index).await.is(201);
    app.wait(SECOND).await;
    docker.push_image("app", "artifact", &Image::new("abc")).await.is(201);

    let tags = app.admin.get(&(app.admin.repository_path("app").await + "/tags")).await;
    assert_eq!(tags.each("tags", "tag"), ["artifact", "multi", "single"]);
    assert_eq!(
        json!(tags.each("tags", "platforms")),
        json!([[], ["linux/amd64", "windows/amd64"], ["linux/arm64/v8"]])
    );
    let size = image.config.len() + image.layer.len();
    assert_eq!(tags.each("tags", "size"), [5, size, size]);
}

#[tokio::test]
async fn an_export_has_every_match_and_no_formula() {
    let app = TestApp::new().await;
    let label = r#"=HYPERLINK("http://example.com","x");+1"#;
    let token = json!({"label": label, "scopes": ["admin:dlq"], "expires_at": null});
    app.admin.post("/v1/account/tokens", token).await.is(201);
    let export = app.admin.get("/admin/api/access-review/export").await.is(200);
    assert_eq!(export.header("content-disposition"), r#"attachment; filename="access-review.csv""#);
    export.saying(r#","'=HYPERLINK(""http://example.com"",""x"");'+1","#);
    assert_eq!(
        app.admin.get("/admin/api/access-review/export?format=jsonl").await.at("/label"),
        label
    );

    let many = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500)
        INSERT INTO audit_entries (at, action, actor_id, outcome, reason, count, tag)
        SELECT i / 7, 'tag.list', 'anonymous', 'denied', 'test', i, tag FROM n, audit_entries WHERE id = 1";
    app.server.execute(many).await.unwrap();
    let csv = app.admin.get("/admin/api/audit/export?action=tag.list&outcome=denied").await.text();
    let mut rows = csv.lines().map(|line| line.split(',').map(|cell| cell.trim_matches('"')));
    let column = rows.next().unwrap().position(|heading| heading == "count").unwrap();
    let counts: Vec<_> = rows.map(|mut cells| cells.nth(column).unwrap()).collect();
    assert_eq!(counts, (1..=2500).rev().map(|n| n.to_string()).collect::<Vec<_>>());
    assert_eq!(app.audit("action=audit.export").await.len(), 1);
}

#[tokio::test]
async fn an_admin_makes_tokens_only_for_robots_and_never_to_read_evidence() {
    let app = TestApp::new().await;
    let robot = app
        .admin
        .post("/admin/api/accounts", json!({"username": "ci", "robot": true}))
        .await
        .at("/account/id");
    let mint = |id: &str, scope: &str| {
        app.admin.post(&format!("/admin/api/accounts/{id}/tokens"), json!({"scopes": [scope]}))
    };
    mint(&app.user("alice").await.id, "repository:*:pull").await.is(403).saying("not_robot");
    mint(&robot, "incidents:read").await.is(403).saying("evidence_scope");
    let minted = mint(&robot, "repository:*:pull,push").await.is(201);
    app.add_crew(json!({"account": "ci"})).await;
    Docker(app.site.basic("ci", &minted.at("/token"))).push("app").await.is(201);
    app.admin
        .delete(&format!("/admin/api/accounts/{robot}/tokens/{}", minted.at("/token_id")))
        .await
        .is(204);
    app.site.basic("ci", &minted.at("/token")).get("/auth/token").await.is(401);
}

#[tokio::test]
async fn a_token_that_only_reads_lists_counts_as_used() {
    let app = TestApp::new().await;
    let (_, monitor) = app.admin.token(&["admin:dlq"]).await;
    app.wait(HOUR).await;
    let unused = async || {
        let review = app.admin.get("/admin/api/access-review?concern=unused&days=0").await;
        review.each("findings", "last_used_at")
    };
    assert_eq!(unused().await, [Value::Null]);
    monitor.get("/admin/api/jobs?state=dead").await.is(200);
    assert!(unused().await[0].is_string());
}

#[tokio::test]
async fn a_denial_names_the_repository() {
    let app = TestApp::new().await;
    app.repository("team/api", "hold").await;
    app.user("alice").await.docker().await.push("team/api").await.is(403);
    assert_eq!(app.audit("actor=alice&outcome=denied").await[0]["detail"], "team/api");
}
