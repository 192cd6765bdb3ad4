//! `purser serve` as a process: its first start, its log, and its end.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn with_no_admin_it_refuses_and_names_both_ways_forward() {
    let home = Home::new(&[]).await;
    home.purser("serve").await.fails_saying("--init").fails_saying("bootstrap_secret");
    assert_eq!(home.data().exists(), home.environment.contains_key("PURSER_DATABASE_URL"));

    home.purser("account add bot --robot --role admin").await.succeeds();
    home.purser("serve").await.fails_saying("--init");
    home.purser_with_input("account add root --role admin", PASSWORD).await.succeeds();
    home.serve("").await.site.login("root").await;
}

#[tokio::test]
async fn init_makes_an_admin_once_and_keeps_the_secrets_private() {
    let home = Home::new(&[]).await;
    let mut server = home.serve("--init").await;
    let (password, port) = (home.first_login("Password:"), server.site.public.port());
    assert!(server.log().contains("first-login.txt") && !server.log().contains(&password));
    assert!(home.first_login_text().contains(&format!("docker push localhost:{port}/admin/hello")));
    assert_eq!(
        home.first_login("Admin URL:"),
        format!("http://localhost:{}/admin", server.site.private.port())
    );
    home.first_docker(&server).push("admin/hello").await.is(201);
    server
        .site
        .login_with("admin", &password)
        .await
        .get("/v1/hold")
        .await
        .fails(403, "second_factor_setup_required");

    let tokens: Value =
        serde_json::from_str(&home.purser("token list admin --json").await.succeeds()).unwrap();
    let time = |field: &str| tokens[0][field].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert!(
        (86_390..=86_400)
            .contains(&time("expires_at").duration_since(time("created_at")).as_secs())
    );

    server.signal("INT").await;
    assert!(server.ends().await);
    let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&home.data()), 0o700);
    files_under(&home.data()).iter().for_each(|file| assert_eq!(mode(file), 0o600, "{file:?}"));

    fs::remove_file(home.data().join("first-login.txt")).unwrap();
    home.serve("--init").await.site.login_with("admin", &password).await;
    assert!(!home.data().join("first-login.txt").exists());
}

#[tokio::test]
async fn a_taken_port_or_a_mistyped_setting_is_one_clear_line_and_leaves_nothing() {
    let home = Home::new(&[]).await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    fs::write(home.dir.path().join("typo.toml"), "[hold]\npubic = true\n").unwrap();
    for (flags, words) in [
        (
            format!("--admin-listen {address}"),
            format!("cannot listen on {address} (change it with --admin-listen)"),
        ),
        ("--listen 8080".into(), "--listen: must be an address and a port".into()),
        (
            "--config typo.toml".into(),
            "hold.pubic in typo.toml is not a setting; did you mean hold.public?".into(),
        ),
        ("--config absent.toml".into(), "cannot read absent.toml".into()),
    ] {
        let output = home.purser(&format!("serve --init {flags}")).await.fails_saying(&words);
        assert_eq!(output.stderr.lines().count(), 1);
        assert!(!home.data().exists());
    }
}

#[tokio::test]
async fn an_unreachable_database_is_named_without_its_password() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let home = Home::new(&[("DATABASE_URL", &format!("postgres://me:hunter2@{closed}/db"))]).await;
    let output =
        home.purser("serve --init").await.fails_saying("cannot connect to the Postgres server");
    assert!(!output.stderr.contains("hunter2"));
}

#[tokio::test]
async fn the_wrong_keys_and_a_newer_store_are_refused() {
    let app = TestApp::new().await;
    let key = app.home.data().join("keys/mac.key");
    let right = fs::read(&key).unwrap();
    fs::remove_file(&key).unwrap();
    app.home.purser("serve").await.fails_saying("mac.key is missing, or is not the key");
    fs::write(&key, [0; 32]).unwrap();
    app.home.purser("crew list").await.fails_saying("mac.key is missing, or is not the key");

    fs::write(&key, right).unwrap();
    app.server
        .execute("UPDATE _sqlx_migrations SET version = 9999 WHERE version = 1")
        .await
        .unwrap();
    app.home.purser("serve").await.fails_saying("newer version of Purser");
}

#[tokio::test]
async fn each_request_is_one_line_with_its_id_and_its_pattern() {
    let home = Home::new(&[("SERVICE_PORT", "80")]).await;
    let server = home.serve("--init").await;
    let answer = server
        .site
        .anonymous()
        .get("/v2/unlogged/name/manifests/unlogged-tag?unlogged=query")
        .await;
    let log = server.log();
    let line = log.lines().find(|line| line.contains(answer.header("x-request-id"))).unwrap();
    let line: Value = serde_json::from_str(line).unwrap();
    assert_eq!(
        (&line["route"], &line["status"]),
        (&json!("/v2/{name}/manifests/{reference}"), &json!(401))
    );
    assert!(!log.contains("unlogged"));
    assert!(log.contains("PURSER_SERVICE_PORT is not a setting"));
}

#[tokio::test]
async fn readiness_follows_the_store_and_liveness_does_not() {
    let app = TestApp::new().await;
    assert_eq!(
        app.anonymous().get("/admin/health/ready").await.is(200).json(),
        json!({"status": "ok"})
    );
    app.server.execute("DROP TABLE cache_epochs").await.unwrap();
    let down = app.anonymous().get("/admin/health/ready").await.fails(503, "unavailable");
    assert!(!down.text().contains("cache_epochs"));
    app.anonymous().get("/admin/health/live").await.is(200);
}

#[tokio::test]
async fn a_stop_lets_an_upload_under_way_finish() {
    let home = Home::new(&[]).await;
    let mut server = home.serve("--init").await;
    let jwt = home.first_docker(&server).on("app").await;
    let mut upload =
        jwt.begin("POST", &format!("/v2/app/blobs/uploads/?digest={}", sha256(b"late")), 4).await;

    server.signal("TERM").await;
    eventually("the port to close", async || {
        tokio::net::TcpStream::connect(server.site.public).await.err()
    })
    .await;
    upload.send(b"late").await;
    assert!(upload.rest().await.starts_with("HTTP/1.1 201"));
    assert!(server.ends().await);
    assert!(home.purser("audit verify").await.succeeds().contains(" 0 not sealed"));
}

#[tokio::test]
async fn what_was_acknowledged_survives_a_kill() {
    let home = Home::new(&[]).await;
    let mut server = home.serve("--init").await;
    let docker = home.first_docker(&server);
    docker.push("app").await.is(201);
    let jwt = docker.on("app").await;
    let upload = jwt.start_upload("app").await;
    jwt.call("PATCH", &upload).body("half").await.is(202);
    server.signal("KILL").await;
    assert!(!server.ends().await);

    let server = home.serve("").await;
    let jwt = jwt.at(&server.site);
    jwt.get("/v2/app/manifests/latest").await.is(200);
    assert_eq!(jwt.get_blob("app", b"app").await.body, "app");
    jwt.call("PUT", &format!("{upload}?digest={}", sha256(b"half more")))
        .body(" more")
        .await
        .is(201);
    home.purser("audit verify").await.succeeds();
}

#[tokio::test]
async fn it_seals_the_log_and_hears_of_host_commands_by_itself() {
    let home = Home::new(&[]).await;
    let server = home.serve("--init").await;
    let jwt = home.first_docker(&server).on("app").await;
    jwt.put_blob("app", b"x").await.is(201);
    // A host command would seal the log itself, so this watches the checkpoint instead.
    let checkpoint = home.data().join("audit/checkpoint.jws");
    eventually("a checkpoint", async || checkpoint.exists().then_some(())).await;

    home.purser_with_input("account recover admin", PASSWORD).await.succeeds();
    eventually("the JWT to stop", async || (jwt.get("/v2/").await.status == 401).then_some(()))
        .await;
}
