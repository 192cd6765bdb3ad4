//! Problems that the server finds in its surroundings, and the alert rules for them.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn a_missing_key_file_is_in_the_log_the_metrics_and_the_dashboard() {
    let app = TestApp::new().await;
    let server = app.home.serve("").await;
    let (key, moved) = (app.home.data().join("keys/mac.key"), app.home.dir.path().join("moved"));
    assert!(app.problems().await.is_empty());
    fs::rename(&key, &moved).unwrap();
    assert_eq!(app.problems().await, ["key_missing"]);
    app.dashboard().await.open("").await.saying("mac.key is missing");
    server.logs("mac.key is missing").await;
    fs::rename(moved, key).unwrap();
    assert!(app.problems().await.is_empty());
}

#[tokio::test]
#[ignore = "needs OpenSSL; tests/full.sh runs it"]
async fn an_expiring_certificate_is_reported_and_sighup_reloads_it() {
    let mut home = Home::new(&[]).await;
    home.use_tls().await;
    let server = home.serve("--init").await;
    server.logs("The public listener's TLS certificate expires at").await;
    let renew = "openssl req -x509 -key server.key -days 90 -subj /CN=server -out server.pem";
    home.sh(renew).await.succeeds();
    server.signal("HUP").await;
    server.logs("reloaded the certificates and secrets").await;
    server.logs("a problem has ended").await;
}

#[tokio::test]
#[ignore = "needs unshare; tests/full.sh runs it"]
async fn the_connection_limit_fits_the_file_limit() {
    let home = Home::new(&[]).await;
    let server = home.serve_after("ulimit -n 256").await;
    server.logs("http.max_connections is lowered to 64").await;
    let mut idle = Vec::new();
    for _ in 0..100 {
        idle.push(Wire::open(server.site.public).await);
    }
    home.first_docker(&server).push("app").await.is(201);
    assert!(!server.log().contains("cannot accept"));
    drop(server);
    assert!(!home.serve_after("ulimit -Sn 256").await.log().contains("lowered"));
}

#[tokio::test]
#[ignore = "needs promtool; tests/full.sh runs it"]
async fn the_alert_rules_pass_their_tests_and_use_only_real_metrics() {
    let app = TestApp::new().await;
    let root = env!("CARGO_MANIFEST_DIR");
    let check = format!(r#""$TEST_PROMTOOL" test rules {root}/tests/alerts.test.yaml"#);
    app.home.sh(&check).await.succeeds();

    app.problems().await;
    let metrics = app.admin.get("/admin/metrics").await.text();
    let rules = fs::read_to_string(format!("{root}/deploy/prometheus/alerts.yaml")).unwrap();
    let words = |text: &str, pattern| -> Vec<String> {
        regex_lite::Regex::new(pattern)
            .unwrap()
            .find_iter(text)
            .map(|it| it.as_str().into())
            .collect()
    };
    // These appear only after a request is refused, or a background loop has run.
    let conditional = ["purser_http_shed_total", "purser_background_failing"];
    for name in words(&rules, r#"purser_\w+|kind="\w+""#) {
        assert!(metrics.contains(&name) || conditional.contains(&&*name), "{name} is no metric");
    }
    for kind in words(&metrics, r#"kind="\w+""#) {
        assert!(rules.contains(&kind), "no rule for {kind}");
    }
}
