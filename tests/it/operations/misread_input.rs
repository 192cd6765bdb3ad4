//! Settings and arguments that could be taken to mean something else.

use crate::support::*;

#[tokio::test]
async fn a_bare_m_fails_the_check_but_a_server_starts_and_deletes_nothing() {
    let lifetimes = ["EVIDENCE__RETENTION", "REGISTRY__GC_GRACE", "REGISTRY__UPLOAD_LIFETIME"];
    for setting in lifetimes {
        let check = async |value| Home::on_disk(&[(setting, value)]).purser("config check").await;
        for value in ["6m", "1y 6 m"] {
            check(value).await.fails_saying(setting).fails_saying("minutes or months");
        }
        for value in ["6min", "6months", "6ms"] {
            check(value).await.succeeds();
        }
    }

    let app = TestApp::with(&lifetimes.map(|setting| (setting, "6m"))).await;
    let jwt = app.admin.docker().await.on("app").await;
    jwt.put_blob("app", b"layer").await.is(201);
    jwt.call("PATCH", &jwt.start_upload("app").await).body("begun").await.is(202);
    app.admin.record().await.finish(&["sound"]).await.close().await.is(200);
    app.wait(7 * HOUR).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("incidents WHERE deletion_state IS NULL").await, 1);
    assert_eq!((app.count("repository_blobs").await, app.home.files("blobs").len()), (1, 3));
    assert_eq!(app.problems().await, ["ambiguous_setting"]);
    app.home.serve("").await.logs("this setting deletes nothing").await;
    app.home.purser("gc --grace 6m").await.fails_saying("grace: m could be minutes or months");
}

#[tokio::test]
async fn an_error_about_a_pasted_value_names_the_cause() {
    for (setting, value, words) in [
        (
            "DATABASE_URL",
            "postgres://purser:12/hunter2@127.0.0.1/purser",
            "must be percent-encoded",
        ),
        (
            "DATABASE_URL",
            "\u{200b}postgres://purser:hunter2@127.0.0.1/db",
            "(U+200B) at position 1",
        ),
        ("MAIL__URL", "smtp://u:1#hunter2@localhost", "must be percent-encoded"),
        ("EVIDENCE__ACCOUNT_QUOTA", "\"10GB\"", "the quotes around it"),
        ("STORAGE__MIN_FREE", "“5%”", "a curly quote"),
        ("STORAGE__KMS_KEY_ID", "key", "needs storage.server_side_encryption"),
    ] {
        let output = Home::on_disk(&[(setting, value)]).purser("config check").await;
        assert!(!output.fails_saying(words).stderr.contains("hunter2"));
    }
    let home = Home::on_disk(&[("BOOTSTRAP_SECRET", "pasted from a chat\u{200b}")]);
    assert!(home.purser("config check").await.stderr.contains("has an invisible character"));
    home.write("purser.toml", "[log]\nlevel = “info”");
    home.purser("config check --config purser.toml").await.fails_saying("a curly quote");
    home.purser("gc –-dry-run").await.fails_saying("argument 2 has a dash that is not a hyphen");

    let app = TestApp::new().await;
    app.create_account("ben\u{200b}", "user").await.is(400).saying("invisible character");
}

#[tokio::test]
async fn no_path_argument_or_setting_takes_a_url() {
    let home = Home::on_disk(&[]);
    for command in [
        "move s3://bucket/x",
        "import https://example.com/layout",
        "audit verify --checkpoint s3://bucket/x",
        "bundle decrypt bundle.zip -o s3://bucket/x",
        "contact backup s3://bucket/x",
        "break-glass keygen s3://bucket/x",
        "serve --init --data-dir s3://bucket/x",
        "config check --config https://example.com/purser.toml",
    ] {
        home.purser(command).await.fails_saying("not a URL");
    }
    home.purser("backup gs://bucket/x").await.fails_saying("a folder or s3://bucket/prefix");
    home.purser("backup s3://bucket/x").await.fails_saying("storage.access_key_id");
    let with_tls = Home::on_disk(&[("TLS__CERT_FILE", "s3://bucket/x"), ("TLS__KEY_FILE", "key")]);
    with_tls.purser("config check").await.fails_saying("not a URL");
    assert_eq!(std::fs::read_dir(&home.dir).unwrap().count(), 0);
}

#[tokio::test]
async fn adding_an_admin_says_when_that_created_an_installation() {
    let home = Home::new(&[]).await;
    let said = async |name| {
        let output = home.purser(&format!("account add {name} --robot --role admin")).await;
        assert!(output.success);
        output.stderr.contains(&format!("a new installation in {}", home.data().display()))
    };
    assert_eq!([said("first").await, said("second").await], [true, false]);
}
