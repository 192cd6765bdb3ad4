//! Downloading and deleting blobs.

use crate::support::*;

const BLOB: &[u8] = b"0123456789";

async fn with_blob() -> (TestApp, Caller, String) {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    let path = jwt.put_blob("app", BLOB).await.is(201).header("location").to_owned();
    (app, jwt, path)
}

#[tokio::test]
async fn head_tells_the_length_and_a_browser_can_run_nothing() {
    let (_app, jwt, path) = with_blob().await;
    let head = jwt.call("HEAD", &path).await.is(200);
    assert_eq!((head.header("content-length"), head.header("accept-ranges")), ("10", "bytes"));
    assert_eq!(head.header("docker-content-digest"), sha256(BLOB));
    jwt.get(&path).header("if-none-match", head.header("etag")).await.is(304);

    let whole = jwt.get(&path).await.is(200);
    assert_eq!(whole.header("content-type"), "application/octet-stream");
    assert_eq!(whole.header("x-content-type-options"), "nosniff");
    assert!(whole.header("content-security-policy").contains("sandbox"));
}

#[tokio::test]
async fn one_range() {
    let (_app, jwt, path) = with_blob().await;
    for (range, position, content) in
        [("2-4", "2-4", "234"), ("7-", "7-9", "789"), ("-2", "8-9", "89"), ("8-99", "8-9", "89")]
    {
        let part = jwt.get(&path).header("range", &format!("bytes={range}")).await.is(206);
        assert_eq!(
            (part.header("content-range"), part.text()),
            (&*format!("bytes {position}/10"), content.into())
        );
    }
    assert_eq!(
        jwt.get(&path).header("range", "bytes=10-").await.is(416).header("content-range"),
        "bytes */10"
    );
    jwt.get(&path).header("range", "bytes=2-4").header("if-range", r#""other""#).await.is(200);
}

#[tokio::test]
async fn several_ranges() {
    let (_app, jwt, path) = with_blob().await;
    let answer = jwt.get(&path).header("range", "bytes=0-1, -3").await.is(206);
    let boundary =
        answer.header("content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let part = |position, content| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: application/octet-stream\r\n\
             Content-Range: bytes {position}/10\r\n\r\n{content}"
        )
    };
    assert_eq!(
        answer.text(),
        format!("{}{}\r\n--{boundary}--\r\n", part("0-1", "01"), part("7-9", "789"))
    );
}

#[tokio::test]
async fn a_blob_is_reached_and_deleted_only_through_its_own_repository() {
    let (app, jwt, path) = with_blob().await;
    app.repository("other", "public").await;
    let other = app.admin.docker().await.on("other").await;
    other.get_blob("other", BLOB).await.fails(404, "BLOB_UNKNOWN");
    other.delete(&path.replace("/app/", "/other/")).await.fails(404, "BLOB_UNKNOWN");

    other.put_blob("other", BLOB).await.is(201);
    jwt.get(&path).await.is(200);
    jwt.delete(&path).await.is(202);
    jwt.get(&path).await.fails(404, "BLOB_UNKNOWN");
    assert_eq!(other.get_blob("other", BLOB).await.body, BLOB);
}

#[tokio::test]
async fn a_damaged_file_is_an_error_that_shows_no_path_and_a_push_mends_it() {
    let (app, jwt, path) = with_blob().await;
    std::fs::write(&app.home.files("blobs/images")[0], "short").unwrap();
    let failed = jwt.get(&path).await.fails(500, "UNKNOWN");
    assert!(
        failed.text().contains(failed.header("x-request-id")) && !failed.text().contains("images")
    );
    jwt.put_blob("app", BLOB).await.is(201);
    assert_eq!(jwt.get(&path).await.body, BLOB);
}
