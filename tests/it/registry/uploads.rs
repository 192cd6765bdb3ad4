//! Every form of upload, and every way for one to go wrong.

use futures_util::future::join_all;

use crate::support::*;

async fn start() -> (TestApp, Caller) {
    start_with(&[]).await
}

async fn start_with(settings: &[(&str, &str)]) -> (TestApp, Caller) {
    let app = TestApp::with(settings).await;
    let jwt = app.admin.docker().await.on("app").await;
    (app, jwt)
}

async fn chunk(jwt: &Caller, upload: &str, range: &str, bytes: &'static str) -> Answer {
    jwt.call("PATCH", upload).header("content-range", range).body(bytes).await
}

async fn close(jwt: &Caller, upload: &str, whole: &[u8], last: &'static str) -> Answer {
    jwt.call("PUT", &format!("{upload}?digest={}", sha256(whole))).body(last).await
}

async fn assert_nothing_is_left(app: &TestApp) {
    assert_eq!(app.home.files("blobs"), Vec::<std::path::PathBuf>::new());
    for table in ["blobs", "repositories"] {
        assert_eq!(app.count(table).await, 0, "{table}");
    }
}

#[tokio::test]
async fn in_one_request_or_in_two() {
    let (app, jwt) = start().await;
    let stored = jwt.put_blob("app", b"one").await.is(201);
    assert_eq!(stored.header("docker-content-digest"), sha256(b"one"));
    assert_eq!(jwt.get(stored.header("location")).await.body, "one");

    for content in ["two", ""] {
        let started = jwt.call("POST", "/v2/app/blobs/uploads").await.is(202);
        assert_eq!(started.header("range"), "0-0");
        close(&jwt, started.header("location"), content.as_bytes(), content).await.is(201);
        assert_eq!(jwt.get_blob("app", content.as_bytes()).await.is(200).body, content);
        jwt.get(started.header("location")).await.fails(404, "BLOB_UPLOAD_UNKNOWN");
    }
    assert!(app.home.files("blobs/staging").is_empty());
}

#[tokio::test]
async fn streamed_with_no_length_and_no_range() {
    let (_app, jwt) = start().await;
    let whole: Vec<u8> = (0..3_000_017_u32).map(|at| (at % 251) as u8).collect();
    // Parts of every size, so that the server both copies small ones and passes large ones on.
    let mut rest = whole.as_slice();
    let parts: Vec<_> = [1, 70_000, 3, 900, 1_500_000]
        .into_iter()
        .cycle()
        .map_while(|size| {
            let (part, after) = rest.split_at(rest.len().min(size));
            rest = after;
            (!part.is_empty()).then(|| Ok::<_, std::io::Error>(part.to_vec()))
        })
        .collect();

    let upload = jwt.start_upload("app").await;
    let body = reqwest::Body::wrap_stream(futures_util::stream::iter(parts));
    assert_eq!(jwt.call("PATCH", &upload).body(body).await.is(202).header("range"), "0-3000016");
    close(&jwt, &upload, &whole, "").await.is(201);
    assert!(jwt.get_blob("app", &whole).await.body == whole);
}

#[tokio::test]
async fn in_chunks_that_must_come_in_order() {
    let (_app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    assert_eq!(chunk(&jwt, &upload, "0-2", "abc").await.is(202).header("range"), "0-2");
    for range in ["0-2", "4-6"] {
        let refused = chunk(&jwt, &upload, range, "xxx").await.fails(416, "BLOB_UPLOAD_INVALID");
        assert_eq!(refused.header("range"), "0-2");
    }
    chunk(&jwt, &upload, "3-9", "xxx").await.fails(400, "SIZE_INVALID");
    chunk(&jwt, &upload, "3-5", "def").await.is(202);

    let closing = |range| {
        jwt.call("PUT", &format!("{upload}?digest={}", sha256(b"abcdefgh")))
            .header("content-range", range)
            .body("gh")
    };
    closing("7-8").await.is(416);
    assert_eq!(jwt.get(&upload).await.is(204).header("range"), "0-5");
    closing("6-7").await.is(201);
    assert_eq!(jwt.get_blob("app", b"abcdefgh").await.body, "abcdefgh");
}

#[tokio::test]
async fn sha512_whether_or_not_it_was_announced() {
    let (_app, jwt) = start().await;
    for (query, content) in [("?digest-algorithm=sha512", "told"), ("", "not told")] {
        let started = jwt.call("POST", &format!("/v2/app/blobs/uploads/{query}")).await.is(202);
        let (upload, digest) = (started.header("location"), sha512(content.as_bytes()));
        jwt.call("PATCH", upload).body(content).await.is(202);
        let stored = jwt.call("PUT", &format!("{upload}?digest={digest}")).await.is(201);
        assert_eq!(
            jwt.get(stored.header("location")).await.header("docker-content-digest"),
            digest
        );
    }
    jwt.call("POST", "/v2/app/blobs/uploads/?digest-algorithm=md5")
        .await
        .fails(400, "DIGEST_INVALID");
}

#[tokio::test]
async fn a_cut_chunk_resumes_where_it_stopped_even_after_a_restart() {
    let (app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    let mut wire = jwt.begin("PATCH", &upload, 10).await;
    wire.send(b"01234").await;
    wire.cut().await;
    assert_eq!(jwt.get(&upload).await.is(204).header("range"), "0-4");
    chunk(&jwt, &upload, "5-6", "56").await.is(202);

    let app = app.restart_with(&[]).await;
    let jwt = jwt.at(&app.site);
    assert_eq!(jwt.get(&upload).await.is(204).header("range"), "0-6");
    close(&jwt, &upload, b"0123456789", "789").await.is(201);
}

#[tokio::test]
async fn a_cut_closing_request_can_be_sent_again_whole() {
    let (_app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    let mut wire =
        jwt.begin("PUT", &format!("{upload}?digest={}", sha256(b"0123456789")), 10).await;
    wire.send(b"01234").await;
    wire.cut().await;
    close(&jwt, &upload, b"0123456789", "0123456789").await.is(201);
}

#[tokio::test]
async fn a_cut_single_request_leaves_nothing() {
    let (app, jwt) = start().await;
    let mut wire =
        jwt.begin("POST", &format!("/v2/app/blobs/uploads/?digest={}", sha256(b"whole")), 5).await;
    wire.send(b"who").await;
    assert!(wire.cut().await.contains("the body ended before it was complete"));
    assert_nothing_is_left(&app).await;
}

#[tokio::test]
async fn a_wrong_digest_or_a_cancellation_leaves_nothing() {
    let (app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    jwt.call("PUT", &upload).await.fails(400, "DIGEST_INVALID");
    close(&jwt, &upload, b"claimed", "actual")
        .await
        .fails(400, "DIGEST_INVALID")
        .saying(&sha256(b"actual"));
    let whole = jwt.call("POST", &format!("/v2/app/blobs/uploads/?digest={}", sha256(b"claimed")));
    whole.body("actual").await.fails(400, "DIGEST_INVALID");

    let upload = jwt.start_upload("app").await;
    chunk(&jwt, &upload, "0-2", "abc").await.is(202);
    jwt.delete(&upload).await.is(204);
    chunk(&jwt, &upload, "3-5", "def").await.fails(404, "BLOB_UPLOAD_UNKNOWN");
    assert_nothing_is_left(&app).await;
}

#[tokio::test]
async fn a_blob_over_the_limit_is_refused_however_it_is_cut_up() {
    let (app, jwt) = start_with(&[("REGISTRY__MAX_BLOB_SIZE", "5B")]).await;
    jwt.put_blob("app", b"123456").await.fails(413, "SIZE_INVALID");
    assert_nothing_is_left(&app).await;
    let upload = jwt.start_upload("app").await;
    chunk(&jwt, &upload, "0-2", "123").await.is(202);
    chunk(&jwt, &upload, "3-5", "456").await.fails(413, "SIZE_INVALID");
    close(&jwt, &upload, b"12345", "45").await.is(201);
}

#[tokio::test]
async fn an_abandoned_upload_is_removed_and_one_in_use_is_not() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    let upload = docker.on("app").await.start_upload("app").await;
    for (range, bytes) in [("0-0", "a"), ("1-1", "b")] {
        app.wait(20 * HOUR).await;
        app.server.run_jobs().await.unwrap();
        chunk(&docker.on("app").await, &upload, range, bytes).await.is(202);
    }
    app.wait(DAY).await;
    app.server.run_jobs().await.unwrap();
    docker.on("app").await.get(&upload).await.is(404);
    assert_nothing_is_left(&app).await;
}

#[tokio::test]
async fn only_the_same_account_continues_an_upload_with_any_fresh_token() {
    let (app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    let mut slow = jwt.begin("PATCH", &upload, 3).await;
    app.wait(HOUR).await;
    slow.send(b"abc").await;
    assert!(slow.rest().await.starts_with("HTTP/1.1 202"), "it was authorized when it began");
    jwt.get(&upload).await.is(401);

    let other = app.crew("mate", "admin").await.docker().await.on("app").await;
    for method in ["GET", "PATCH", "DELETE"] {
        other.call(method, &upload).await.fails(404, "BLOB_UPLOAD_UNKNOWN");
    }
    let docker = app.admin.docker().await;
    docker.on("other").await.get(&upload.replace("/app/", "/other/")).await.is(404);
    close(&docker.on("app").await, &upload, b"abc", "").await.is(201);
}

#[tokio::test]
async fn two_requests_never_write_to_one_upload_together() {
    let (_app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    let mut first = jwt.begin("PATCH", &upload, 3).await;
    let finish_first = async {
        first.send(b"abc").await;
        first.rest().await
    };
    let (second, first) = tokio::join!(chunk(&jwt, &upload, "0-2", "xyz"), finish_first);
    assert!(first.starts_with("HTTP/1.1 202"));
    second.is(416);
    close(&jwt, &upload, b"abc", "").await.is(201);
}

#[tokio::test]
async fn the_same_image_pushed_several_times_at_once_is_stored_once() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    for pushed in join_all((0..6).map(|_| docker.push("app"))).await {
        pushed.is(201);
    }
    assert_eq!((app.home.files("blobs").len(), app.count("repositories").await), (2, 1));
}

#[tokio::test]
async fn a_mount_needs_pull_on_its_source_and_otherwise_is_an_upload() {
    let app = TestApp::new().await;
    app.repository("open", "hold").await;
    app.repository("secret", "private").await;
    let bob = app.crew("bob", "member").await.docker().await;
    let mount = async |blob: &str, from: &str| {
        let jwt =
            bob.jwt(&format!("repository:bob/app:pull,push&scope=repository:{from}:pull")).await;
        let path =
            format!("/v2/bob/app/blobs/uploads/?mount={}&from={from}", sha256(blob.as_bytes()));
        let status = jwt.call("POST", &path).await.status;
        (status, jwt.get_blob("bob/app", blob.as_bytes()).await.status)
    };
    assert_eq!(mount("open", "open").await, (201, 200));
    for from in ["secret", "open", "missing", "", "BAD"] {
        assert_eq!(mount("secret", from).await, (202, 404), "from {from:?}");
    }
    assert_eq!(app.audit("action=blob.mount&outcome=allowed").await.len(), 1);
}

#[tokio::test]
async fn a_connection_that_died_without_closing_gives_way_to_its_successor() {
    let (_app, jwt) = start().await;
    let upload = jwt.start_upload("app").await;
    let mut dead = jwt.begin("PATCH", &upload, 10).await;
    dead.send(b"01234").await;
    let shows_them = async || (jwt.get(&upload).await.header("range") == "0-4").then_some(());
    eventually("the bytes to show", shows_them).await;
    chunk(&jwt, &upload, "5-9", "56789").await.is(202);
    assert!(dead.rest().await.starts_with("HTTP/1.1 409"));
    close(&jwt, &upload, b"0123456789", "").await.is(201);
}

#[tokio::test]
async fn bytes_that_could_not_be_put_in_place_are_not_trusted_on_a_second_try() {
    let (app, jwt) = start().await;
    let (upload, obstacle) = (jwt.start_upload("app").await, app.home.blobs().join("images"));
    chunk(&jwt, &upload, "0-2", "abc").await.is(202);
    std::fs::write(&obstacle, "").unwrap();
    assert!(close(&jwt, &upload, b"abc", "").await.status >= 500);
    std::fs::remove_file(obstacle).unwrap();
    let again = close(&jwt, &upload, b"abc", "").await;
    // What a bucket has acknowledged is never in doubt.
    if app.home.has_bucket() {
        again.is(201)
    } else {
        again.fails(404, "BLOB_UPLOAD_UNKNOWN")
    };
}
