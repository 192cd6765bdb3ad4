//! Whatever is sent, the answer names the cause.

use crate::support::*;

#[tokio::test]
async fn json_is_taken_as_tools_really_send_it() {
    let app = TestApp::new().await;
    let login = json!({"username": "admin", "password": PASSWORD});
    let windows = format!("\u{feff}{login:#}\n").replace('\n', "\r\n");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for body in [windows.into_bytes(), utf16] {
        let call = app.anonymous().call("POST", "/v1/auth/login");
        call.header("content-type", "application/x-www-form-urlencoded").body(body).await.is(201);
    }
    app.admin.call("PATCH", "/v1/hold").await.is(200);
}

#[tokio::test]
async fn malformed_json_is_named_without_being_repeated() {
    let app = TestApp::new().await;
    let deep = format!(r#"{{"username": {}1{}}}"#, "[".repeat(20_000), "]".repeat(20_000));
    for (body, code, words) in [
        (r#"{"username": "hunter2"#, "invalid_json", "line 1 column 21"),
        (r#"{} hunter2"#, "invalid_json", "trailing characters"),
        (r#"["admin", "hunter2"]"#, "invalid_request", "expected a JSON object"),
        (
            r#"{"username": "admin", "password": 2222}"#,
            "invalid_request",
            "password: expected a string",
        ),
        (r#"{"username": "admin"}"#, "invalid_request", "missing field `password`"),
        (r#"{"username": "a", "username": "b"}"#, "invalid_request", "duplicate field"),
        (r#"{"pasword": "hunter2"}"#, "invalid_request", "unknown field `pasword`"),
        (&deep, "invalid_request", "username: expected a string"),
    ] {
        let answer = app.anonymous().call("POST", "/v1/auth/login").body(body.to_owned()).await;
        let text = answer.fails(400, code).saying(words).text();
        assert!(!text.contains("hunter2") && !text.contains("2222"), "{text}");
    }
    app.anonymous()
        .call("POST", "/v1/auth/login")
        .body(vec![b'{', 0xff])
        .await
        .fails(400, "invalid_json");
}

#[tokio::test]
async fn an_oversized_body_is_refused_whether_or_not_it_says_its_length() {
    let app = TestApp::new().await;
    let patch = || app.admin.call("PATCH", "/v1/hold");
    patch().body(" ".repeat(64 << 10)).await.is(200);
    patch().body(" ".repeat((64 << 10) + 1)).await.fails(413, "body_too_large").saying("64.0 KiB");
    let parts =
        futures_util::stream::iter((0..65).map(|_| Ok::<_, std::io::Error>(" ".repeat(1024))));
    patch().body(reqwest::Body::wrap_stream(parts)).await.fails(413, "body_too_large");

    // Some clients read nothing until they have sent everything.
    let mut wire = Wire::open(app.site.public).await;
    wire.send(b"POST /v1/auth/login HTTP/1.1\r\nHost: x\r\nContent-Length: 20000000\r\n\r\n").await;
    wire.send(&vec![b' '; 20_000_000]).await;
    assert!(wire.rest().await.contains("body_too_large"));
}

#[tokio::test]
async fn unknown_routes_and_methods_fail_in_the_local_dialect() {
    let app = TestApp::new().await;
    let anyone = app.anonymous();
    anyone.get("/v1/nothing").await.fails(404, "not_found");
    anyone.get("/admin/api/nothing").await.fails(404, "not_found");
    anyone.get("/v2/app/nothing/here").await.fails(404, "UNSUPPORTED");
    assert!(
        anyone.get("/admin/nothing").await.is(404).header("content-type").starts_with("text/html")
    );
    assert_eq!(
        anyone.get("/v1/auth/login").await.fails(405, "method_not_allowed").header("allow"),
        "POST"
    );
    anyone.call("POST", "/v2/app/manifests/latest").await.fails(405, "UNSUPPORTED");
    assert_eq!(
        anyone
            .get("/v1/account")
            .await
            .fails(401, "authentication_required")
            .header("www-authenticate"),
        "Bearer"
    );
    app.admin.get("/v1/account").header("authorization", "Bearer second").await.is(401);
}

#[tokio::test]
async fn bad_names_digests_and_ids_are_refused_and_leave_nothing() {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    for name in ["App", "a//b", "-a", "a%00b", "a%2F..%2Fb", "%C3%A5", &"a".repeat(256)] {
        jwt.put_blob(name, b"x").await.fails(400, "NAME_INVALID");
    }
    jwt.put_blob("%FF", b"x").await.is(400);
    for digest in ["sha256:short", "md5:00", "sha256:..%2F..%2Fkeys%2Fmac.key"] {
        jwt.get(&format!("/v2/app/blobs/{digest}")).await.fails(400, "DIGEST_INVALID");
        jwt.get(&format!("/v2/app/manifests/{digest}")).await.fails(400, "DIGEST_INVALID");
    }
    jwt.get("/v2/app/blobs/uploads/..%2F..%2Fpurser.db").await.fails(404, "BLOB_UPLOAD_UNKNOWN");
    jwt.put_manifest("app", ".tag", &Image::new("x").manifest).await.fails(400, "MANIFEST_INVALID");
    for manifest in ["", "{", "[]", r#"{"schemaVersion": 1}"#, r#"{"schemaVersion": 2}"#] {
        let put = jwt.call("PUT", "/v2/app/manifests/v1").header("content-type", OCI_MANIFEST);
        put.body(manifest).await.fails(400, "MANIFEST_INVALID");
    }
    app.admin.delete("/v1/hold/crew/%00").await.fails(404, "not_found");
    app.admin.get("/admin/api/audit?actor=%00").await.is(400);
    jwt.get("/v2/_catalog?last=%00").await.is(400);
    assert_eq!((app.count("repositories").await, app.home.files("blobs/staging").len()), (0, 0));
    assert!(app.home.files("blobs").is_empty());
}

#[tokio::test]
async fn a_client_that_goes_silent_is_let_go() {
    let app =
        TestApp::with(&[("HTTP__HEADER_TIMEOUT", "1s"), ("HTTP__BODY_IDLE_TIMEOUT", "1s")]).await;
    let mut half_a_head = Wire::open(app.site.public).await;
    half_a_head.send(b"GET /v2/ HTTP/1.1\r\nHost").await;
    let no_body = app.admin.begin("PATCH", "/v1/hold", 2).await;
    assert!(no_body.rest().await.contains("body_timeout"));
    assert_eq!(half_a_head.rest().await, "");
}

#[tokio::test]
async fn a_download_that_nobody_reads_is_ended() {
    let app = TestApp::with(&[("HTTP__BODY_IDLE_TIMEOUT", "1s")]).await;
    let jwt = app.admin.docker().await.on("app").await;
    let stored = jwt.put_blob("app", &vec![0; 64 << 20]).await.is(201);
    let unread = jwt.get(stored.header("location")).streamed().await;
    // Stopping waits for every connection, and so for this one to be given up.
    app.server.stop().await.unwrap();
    assert!(unread.bytes().await.is_err());
}

#[tokio::test]
async fn a_mistyped_filter_is_named_and_not_ignored() {
    let app = TestApp::new().await;
    app.admin.get("/v1/repositories?nmae=app").await.fails(400, "invalid_request").saying("`nmae`");
    app.admin.get("/v1/repositories?name=app&limit=1").await.is(200);
}
