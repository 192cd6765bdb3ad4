//! Real nginx and Caddy, with the examples, before an application that tells what reached it.

use axum::Router;
use axum::extract::Request;

use crate::support::gate::*;
use crate::support::*;

async fn guards_an_application(example: &str) {
    let app = GateFile::example("").app().await;
    let echo = async |request: Request| {
        let is_identity =
            |name: &str| name.replace('_', "-").starts_with("x-auth") || name == "cookie";
        let headers = request
            .headers()
            .iter()
            .filter(|(name, value)| is_identity(name.as_str()) && !value.is_empty());
        let headers: Vec<_> =
            headers.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect();
        format!("reached {headers:?}")
    };
    let behind = serve(Router::new().fallback(echo)).await;
    let proxy = Proxy::start(example, free_address(), &app.site, &behind).await;
    let bob = app.user("bob").await;
    app.assign(&app.admin, &["administrator"]).await.is(200);
    let as_who =
        |who: &Caller| format!("Authorization: {}\r\n", who.authorization.as_ref().unwrap());
    let (reader, administrator) =
        (as_who(&bob.session_jwt().await.0), as_who(&app.admin.session_jwt().await.0));

    let forged = "X-Auth-User: admin\r\nx-auth-did: did:web:a.test\r\nX-Auth-Handle: a.test\r\nX-Auth-Role: admin\r\nX_Auth_User: admin\r\n";
    for (request, who, seen) in [
        ("GET /records?a=1", &*reader, r#"reached ["x-auth-user: bob"]"#),
        ("GET /public/a", "", "reached []"),
    ] {
        let (status, answer) = proxy.raw(request, &format!("{who}{forged}"), "").await;
        assert!(status == 200 && answer.contains(seen), "{answer}");
    }
    for (request, who, status, words) in [
        ("GET /records", "", 401, "AuthRequired"),
        ("GET /records.html", "Authorization: Bearer a.b.c\r\n", 401, "InvalidToken"),
        ("GET /records?a=1&b=2", "Accept: text/html\r\n", 303, "/records?a=1&b=2"),
        ("POST /corpora/1", &reader, 403, "AccessDenied"),
        ("POST /corpora/1", &administrator, 200, "x-auth-user: admin"),
        ("GET /admin/users", &administrator, 200, "x-auth-user: admin"),
        ("GET /public/../admin/users", &administrator, 200, "x-auth-user: admin"),
    ] {
        let (found, answer) = proxy.raw(request, who, "").await;
        assert!(found == status && answer.contains(words), "{request}: {answer}");
    }

    let cookies =
        "Cookie: purser_admin_session=purs_a; theme=dark; __Host-purser_session=purs_b\r\n";
    let (_, answer) = proxy.raw("GET /public/a", cookies, "").await;
    assert!(answer.contains("theme=dark") && !answer.contains("purs_"), "{answer}");
    assert!(proxy.raw("GET /records", "", "").await.1.to_lowercase().contains("www-authenticate"));
    for path in ["/records/..%2fpublic%2fa", "/public/..;/records", "/public/..\\records"] {
        assert_eq!(proxy.raw(&format!("DELETE {path}"), &reader, "").await.0, 403, "{path}");
    }

    let lies =
        "X-Forwarded-Uri: /public/a\r\nX-Forwarded-Method: GET\r\nX-Original-Uri: /public/a\r\n";
    for path in [
        "/admin/users",
        "/admin",
        "/ADMIN/users",
        "//admin/users",
        "/./admin/users",
        "/%61dmin/users",
        "/admin%2fusers",
        "/public/../admin/users",
        "/public/%2e%2e/admin/users",
        "/public/..%2fadmin/users",
        "/public//../admin/users",
        "/public/%252e%252e/admin/users",
        "/public/..;/admin/users",
        "/public/..\\admin/users",
        "/admin/../public/a",
        "/admin/users?/../../public/a",
        "/admin/users#/../../public/a",
        "http://localhost/admin/users",
    ] {
        for who in ["", &reader] {
            let (status, answer) =
                proxy.raw(&format!("GET {path}"), &format!("{who}{lies}"), "").await;
            assert!([400, 401, 403].contains(&status), "{path}: {answer}");
        }
    }
    app.server.stop().await.unwrap();
    assert!(proxy.raw("GET /public/a", "", "").await.0 >= 500, "without the gate, nothing passes");
}

#[tokio::test]
#[ignore = "needs nginx; tests/full.sh runs it"]
async fn nginx() {
    guards_an_application("nginx.conf").await;
}

#[tokio::test]
#[ignore = "needs Caddy; tests/full.sh runs it"]
async fn caddy() {
    guards_an_application("Caddyfile").await;
}
