//! More than the server has room for: what gives way, and what goes on.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::support::*;

async fn metric(app: &TestApp, name: &str) -> Option<u64> {
    let text = app.admin.get("/admin/metrics").await.is(200).text();
    text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}

#[tokio::test]
async fn metrics_are_for_an_admin_or_their_scope_and_hold_no_names() {
    let app = TestApp::new().await;
    app.repository("secret-name", "private").await;
    app.anonymous().get("/secret-path").await.is(404);
    let (scraper, other) =
        (app.admin.token(&["admin:metrics"]).await.1, app.admin.token(&["admin:dlq"]).await.1);
    let text = scraper.get("/admin/metrics").await.is(200).text();
    assert!(
        !text.contains("secret-")
            && text.contains(r#"purser_lateness_seconds{work="escalations"} 0"#),
        "{text}"
    );
    let pushes = r#"purser_http_requests_total{listener="public",method="PUT",route="/v2/{name}/manifests/{reference}",status="201"}"#;
    assert_eq!(metric(&app, pushes).await, Some(1));
    other.get("/admin/metrics").await.is(403);
    app.user("ben").await.get("/admin/metrics").await.is(403);
    app.anonymous().get("/admin/metrics").await.fails(401, "authentication_required");
    scraper.call_on(app.site.public, "GET", "/admin/metrics").await.is(404);
}

#[tokio::test]
async fn the_connection_that_is_getting_nowhere_gives_way() {
    let app = TestApp::with(&[("HTTP__MAX_CONNECTIONS", "3")]).await;
    let jwt = app.admin.docker().await.on("app").await;
    let mut slow = Wire::open(app.site.public).await;
    slow.send(b"GET /v2/ HTTP/1.1\r\nHo").await;
    let layer = noise(20_000);
    let mut upload = jwt
        .begin("POST", &format!("/v2/app/blobs/uploads/?digest={}", sha256(&layer)), 20_000)
        .await;
    app.wait(2 * SECOND).await;
    jwt.get("/v2/").await.is(200);
    upload.send(&layer[..10_000]).await;
    eventually("the bytes", async || {
        app.home.files("blobs").iter().any(|it| it.metadata().unwrap().len() > 0).then_some(())
    })
    .await;

    jwt.at(&Site::new(app.site.public, app.site.private)).get("/v2/").await.is(200);
    assert_eq!(slow.until_closed().await, "");
    upload.send(&layer[10_000..]).await;
    assert!(upload.rest().await.starts_with("HTTP/1.1 201"));
    assert_eq!(
        metric(&app, r#"purser_http_shed_total{limit="connections",listener="public"}"#).await,
        Some(1)
    );
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn an_address_that_has_every_connection_gives_way_to_another() {
    let app = TestApp::with(&[("HTTP__MAX_CONNECTIONS", "4")]).await;
    // The clock stands still, so none of these is ever quiet for long.
    let _greedy = join_all((0..3).map(|_| Wire::open(app.site.public))).await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.9:0".parse().unwrap()).unwrap();
    let mut other = Wire(socket.connect(app.site.public).await.unwrap());
    other.send(b"GET /v2/ HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").await;
    assert!(tokio::time::timeout(MINUTE, other.rest()).await.unwrap().starts_with("HTTP/1.1 401"));
    assert_eq!(
        metric(&app, r#"purser_http_shed_total{limit="connections",listener="public"}"#).await,
        Some(1)
    );
}

#[tokio::test]
async fn slow_uploads_that_fill_the_room_keep_no_other_account_out() {
    let app = TestApp::with(&[("HTTP__MAX_UPLOADS", "2"), ("HTTP__HEADER_TIMEOUT", "500ms")]).await;
    let mut jwts = Vec::new();
    for name in ["ana", "ben", "cleo"] {
        jwts.push(app.crew(name, "member").await.docker().await.on("app").await);
    }
    let path = format!("/v2/app/blobs/uploads/?digest={}", sha256(b"slow"));
    let (mut own, _shared) =
        (jwts[0].begin("POST", &path, 4).await, jwts[0].begin("POST", &path, 4).await);
    jwts[0]
        .put_blob("app", b"more")
        .await
        .fails(503, "UNAVAILABLE")
        .asks_to_retry("too many uploads");
    let _rest = [jwts[1].begin("POST", &path, 4).await, jwts[1].begin("POST", &path, 4).await];
    jwts[2].put_blob("app", b"more").await.is(201);
    let _its_own = jwts[2].begin("POST", &path, 4).await;
    jwts[2].put_blob("app", b"more").await.asks_to_retry("too many uploads");
    app.site.login("cleo").await.record().await.upload(1, b"sound").await.is(201);

    own.send(b"slow").await;
    assert!(own.rest().await.starts_with("HTTP/1.1 201"));
    jwts[0].put_blob("app", b"more").await.is(201);
}

#[tokio::test]
async fn requests_are_shed_while_the_store_is_stuck_and_a_slow_body_takes_no_turn() {
    let app = TestApp::with(&[("HTTP__MAX_REQUESTS", "4")]).await;
    let slow = || app.admin.begin("POST", "/v1/incidents", 2);
    let _slow = [slow().await, slow().await, slow().await];
    app.admin.get("/v1/account").await.is(200);

    let jwt = app.admin.docker().await.on("app").await;
    let stuck = app.server.lock("roster").await.unwrap();
    let changes =
        (0..3).map(|_| app.admin.patch("/v1/hold", json!({"public": true})).into_future());
    let (refused, _, waiting) = futures_util::future::select_all(changes).await;
    refused.fails(503, "overloaded").asks_to_retry("too many requests");
    app.admin.get("/admin/api/jobs").await.is(200);
    jwt.get("/v2/").await.is(200);
    drop(stuck);
    join_all(waiting).await.into_iter().for_each(|answer| drop(answer.is(200)));
    app.admin.get("/v1/account").await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_from_one_client_waits_instead_of_being_refused() {
    let app = TestApp::with(&[("HTTP__MAX_REQUESTS", "4"), ("HTTP__MAX_UPLOADS", "4")]).await;
    app.crew("node", "member").await;
    let docker = Docker(app.site.basic("node", PASSWORD));
    join_all((0..100).map(async |job| {
        let (tag, image) = (format!("v{job}"), Image::new(&format!("layer {job}")));
        docker.push_image("app", &tag, &image).await.is(201);
        docker.on("app").await.pulls_whole("app", &tag, &image).await;
    }))
    .await;
    app.site.basic("node", "a wrong password").get("/auth/token").await.is(401);
    app.admin
        .patch(
            &format!("/admin/api/accounts/{}", app.site.login("node").await.id),
            json!({"account_state": "disabled"}),
        )
        .await
        .is(200);
    docker.0.get("/auth/token").await.is(401);
}

#[tokio::test]
async fn large_manifests_wait_for_memory_which_one_account_cannot_use_up() {
    let app = TestApp::with(&[("HTTP__HEADER_TIMEOUT", "500ms")]).await;
    let (greedy, other) =
        (app.admin.docker().await.on("app").await, app.crew("ben", "member").await);
    let mut large = index_over(&[]);
    large["annotations"] = json!({"padding": "x".repeat(100_000)});
    let mut stalled = Vec::new();
    for _ in 0..2 {
        stalled.push(greedy.begin("PUT", "/v2/app/manifests/slow", 4 << 20).await);
        stalled.last_mut().unwrap().send(&[b' '; 100_000]).await;
    }
    let refused = eventually("the budget to be used", async || {
        Some(greedy.put_manifest("app", "large", &large).await).filter(|it| it.status != 201)
    });
    refused.await.asks_to_retry("too many large manifests");
    greedy.put_manifest("app", "small", &index_over(&[])).await.is(201);
    other.docker().await.on("app").await.put_manifest("app", "large", &large).await.is(201);
    drop(stalled);
    greedy.put_manifest("app", "large", &large).await.is(201);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare and Linux's /proc, and opens 3,000 connections; tests/full.sh runs it"]
async fn floods_are_refused_under_512_mebibytes_while_pulls_go_on() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .unwrap();
    let home = Home::new(&[("TRUSTED_PROXIES", "127.0.0.1")]).await;
    let server = home.serve_after("ulimit -d 524288").await;
    let (docker, image, anyone) =
        (home.first_docker(&server), Image::new(&"layer".repeat(100_000)), server.site.anonymous());
    docker.push_image("app", "latest", &image).await.is(201);
    let (address, jwt) = (server.site.public, docker.on("app").await);
    let pulls = async || {
        let fresh = Docker(docker.0.at(&Site::new(address, address)));
        fresh.on("app").await.pulls_whole("app", "latest", &image).await;
    };

    let padding = "x".repeat(60_000);
    let mut held = Vec::new();
    for number in 0..3000 {
        let start = match number % 2 {
            0 => format!("GET /v2/ HTTP/1.1\r\nX-Slow: {padding}"),
            _ => format!(
                "POST /v1/auth/login HTTP/1.1\r\nHost: localhost\r\nX-Forwarded-For: 127.1.{}.{}\r\nContent-Length: 65000\r\n\r\n{padding}",
                number / 256,
                number % 256
            ),
        };
        held.push(Wire::open(address).await);
        held[number].send(start.as_bytes()).await;
        if number % 500 == 499 {
            pulls().await;
        }
    }
    assert_eq!(held.remove(0).until_closed().await, "");

    let guess = async |number: u32| {
        let call = match number % 2 {
            0 => anyone.post(
                "/v1/auth/login",
                json!({"username": format!("user{number}"), "password": PASSWORD}),
            ),
            _ => server.site.basic(&format!("user{number}"), PASSWORD).get("/auth/token"),
        };
        call.header("x-forwarded-for", &format!("127.2.{}.{}", number / 256, number % 256))
            .await
            .status
    };
    let (statuses, ()) = tokio::join!(join_all((0..600).map(guess)), pulls());
    assert!(
        statuses.contains(&503) && statuses.iter().all(|it| [401, 503].contains(it)),
        "{statuses:?}"
    );

    let nested = ["[", "]"].map(|it| it.repeat(30_000)).concat();
    anyone
        .call("POST", "/v1/auth/login")
        .body(format!(r#"{{"username": {nested}}}"#))
        .await
        .is(400);
    let manifests = [
        r#"{"a":"#.repeat(500_000),
        format!(r#"{{"schemaVersion": 2, "layers": {}}}"#, "[".repeat(2 << 20)),
        " ".repeat(5 << 20),
    ];
    let put = |body: &String| {
        jwt.call("PUT", "/v2/app/manifests/bad")
            .header("content-type", OCI_MANIFEST)
            .body(body.clone())
            .answer()
    };
    for answer in join_all(manifests.iter().cycle().take(60).map(put)).await.into_iter().flatten() {
        assert!([400, 413].contains(&answer.status), "{answer:?}");
    }
    let mut huge = Wire::open(address).await;
    huge.0
        .write_all(format!("GET /v2/ HTTP/1.1\r\nX-Huge: {}", padding.repeat(2)).as_bytes())
        .await
        .ok();
    assert!(
        tokio::time::timeout(Duration::from_secs(20), huge.until_closed())
            .await
            .unwrap()
            .starts_with("HTTP/1.1 431")
    );

    pulls().await;
    server.site.login_with("admin", &home.first_login("Password:")).await;
    println!("at most {} MiB were resident", server.memory("VmHWM") >> 20);
    assert!(server.memory("VmHWM") < 512 << 20);
}
