//! The examples in `deploy/`, with the programs that they are for.

use crate::support::gate::Proxy;
use crate::support::*;

async fn hides_the_dashboard_and_logs_no_link(example: &str) {
    let app = TestApp::new().await;
    app.home.make_certificates().await;
    let link = app.admin.record().await.viewer(true).await;
    let status = async |proxy: &Proxy, flags: &str, path: &str| {
        let url = format!("https://localhost:{}{path}", proxy.site.public.port());
        let curl = format!(
            "curl -s --cacert ca.pem --path-as-is -o /dev/null -w '%{{http_code}}' {flags} '{url}'"
        );
        app.home.sh(&curl).await.stdout
    };
    let right = Proxy::at_the_edge(example, &app.home, &[app.site.public]).await;
    let mistaken = Proxy::at_the_edge(example, &app.home, &[app.site.private]).await;
    let down = Proxy::at_the_edge(example, &app.home, &[gate::free_address()]).await;
    eventually("the link to work", async || {
        (status(&right, "", &link).await == "200").then_some(())
    })
    .await;
    for path in [
        "/admin/health/live",
        "/%61dmin/health/live",
        "//admin/health/live",
        "/v2/../admin/health/live",
    ] {
        for proxy in [&right, &mistaken] {
            assert_eq!(status(proxy, "", path).await, "404", "{path}");
        }
    }
    status(&right, &format!("--referer https://localhost{link}"), "/static/purser.css").await;
    status(&right, "--http1.1 -H 'Content-Length: many'", &link).await;
    assert_eq!(status(&down, "", &link).await, "502");
    let log =
        eventually("the failure's line", async || Some(down.log()).filter(|it| it.contains("502")))
            .await
            + right.log().as_str();
    assert!(!log.contains(link.trim_start_matches("/i/")), "{log}");
}

#[tokio::test]
#[ignore = "needs nginx, OpenSSL and curl; tests/full.sh runs it"]
async fn nginx() {
    hides_the_dashboard_and_logs_no_link("nginx.conf").await;
}

#[tokio::test]
#[ignore = "needs Caddy, OpenSSL and curl; tests/full.sh runs it"]
async fn caddy() {
    hides_the_dashboard_and_logs_no_link("Caddyfile").await;
}
