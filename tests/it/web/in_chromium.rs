//! The portal and the dashboard in a real browser, against the real binary. The stories themselves
//! are in `tests/web/pages.mjs`.

use purser::testing::Route;
use regex_lite::Regex;

use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium, Node.js, skopeo and aiosmtpd; tests/full.sh runs it"]
async fn from_first_start_through_every_page() {
    let mut smtp = Aiosmtpd::stopped();
    smtp.start().await;
    let file = gate::GateFile::example("");
    let home = Home::new(&[
        ("CONFIG", &file.1),
        ("BOOTSTRAP_SECRET", "open sesame, and be quick"),
        ("REGISTRATION__MODE", "open"),
        ("MAIL__URL", &format!("smtp://{}", smtp.address)),
        ("MAIL__FROM", "purser@example.com"),
    ])
    .await;
    let server = home.serve("").await;
    let scene = json!({
        "portal": format!("http://localhost:{}", server.site.public.port()),
        "dashboard": format!("http://localhost:{}", server.site.private.port()),
        "purser": env!("CARGO_BIN_EXE_purser"),
        "maildir": smtp.maildir(),
        "folder": home.dir.path(),
    });
    let inspected = run(node("pages.mjs"), &scene.to_string()).await.succeeds();
    check_all_were_inspected(&inspected, |route| {
        !route.needs_atproto && !crate::safety::playing::is_about_safety(route)
    });
    let log = server.log();
    for secret in ["purc_", "pura_", "purm_", "purd_", "pur_", "@example.com"] {
        assert!(!log.contains(secret), "the log has {secret}");
    }
}

pub fn check_all_were_inspected(paths: &str, among: fn(&Route) -> bool) {
    let is_shown = |it: &Route| {
        it.is_page && it.method == "GET" && it.status == 200 && !it.path.ends_with("/export")
    };
    for route in purser::testing::routes().into_iter().filter(among).filter(is_shown) {
        let path = route.path.replace("{team}", "payments").replace("{*image}", ".+");
        let pattern = Regex::new(r"\{\w+\}").unwrap().replace_all(&path, "[a-z]+_[a-z0-9]{24}");
        let pattern = Regex::new(&format!("(?m)^{pattern}$")).unwrap();
        assert!(pattern.is_match(paths), "the browser never inspected {}", route.path);
    }
}
