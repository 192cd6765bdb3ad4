//! Mail through the job table, to a real SMTP server, and with that server down.

use crate::identity::registration::{register, verify};
use crate::support::*;

const OPEN: &[(&str, &str)] = &[("REGISTRATION__MODE", "open")];

#[tokio::test]
#[ignore = "needs aiosmtpd; tests/full.sh runs it"]
async fn registration_and_codes_through_a_real_server() {
    let mut smtp = Aiosmtpd::stopped();
    smtp.start().await;
    let app = TestApp::mailing_to(smtp.address, OPEN).await;
    register(&app, "alice", "alice@example.com").await.is(202);
    let [letter] = smtp.all(&app).await.try_into().unwrap();
    assert_eq!(letter.header("X-MailFrom"), "purser@example.com");
    assert_eq!(letter.header("X-RcptTo"), "alice@example.com");
    assert_eq!(letter.header("Content-Type"), "text/plain; charset=utf-8");

    // As a mail scanner opens it, and as one would that mistook the fragment for a query.
    let token = letter.token();
    for (method, path) in [("GET", "#"), ("HEAD", "#"), ("GET", "?")] {
        app.anonymous().call(method, &format!("/verify-email{path}token={token}")).await.is(200);
    }
    app.site.try_login("alice", PASSWORD).await.is(401);
    verify(&app, &token).await.is(200);

    let alice = app.site.login("alice").await;
    alice.factor("email/challenge", json!({"email": "alice@example.com"})).await.is(202);
    let code = smtp.all(&app).await[0].code();
    let verified = alice.factor("email/verify", json!({"code": code})).await.is(200);
    assert_eq!(verified.at("/account/second_factor_setup_state"), "complete");
}

#[tokio::test]
#[ignore = "needs aiosmtpd; tests/full.sh runs it"]
async fn with_mail_down_nothing_is_lost_and_nothing_is_revealed() {
    let mut smtp = Aiosmtpd::stopped();
    let app = TestApp::mailing_to(smtp.address, OPEN).await;
    let fresh = register(&app, "alice", "alice@example.com").await.is(202);
    assert_eq!(register(&app, "admin", "other@example.com").await.is(202).body, fresh.body);
    app.admin.factor("email/challenge", json!({"email": "admin@example.com"})).await.is(202);
    app.server.run_jobs().await.unwrap();
    let unknown = app.site.try_login("nobody", PASSWORD).await;
    assert_eq!(app.site.try_login("alice", PASSWORD).await.body, unknown.body);

    // The restart has a clock of its own, which the backoff is well within a minute of.
    let app = app.restart_with(&[]).await;
    smtp.start().await;
    app.wait(MINUTE).await;
    let letters = smtp.all(&app).await;
    let to = |address| letters.iter().find(|letter| letter.header("To") == address).unwrap();
    assert_eq!(letters.len(), 3);
    verify(&app, &to("alice@example.com").token()).await.is(200);
    app.admin.factor("email/verify", json!({"code": to("admin@example.com").code()})).await.is(200);
    assert_eq!(app.count("outbox").await, 0);
}

#[tokio::test]
async fn a_letter_that_cannot_be_sent_waits_for_a_retry_and_names_nobody() {
    let (app, mail) = TestApp::with_mail(OPEN).await;
    register(&app, "alice", "bounce@example.com").await.is(202);
    for _ in 0..10 {
        assert!(mail.all(&app).await.is_empty());
        app.wait(HOUR).await;
    }
    let dead = app.admin.get("/admin/api/jobs?state=dead").await;
    assert_eq!(dead.at("/jobs/0/last_error"), "the mail server refused with 550");
    let dashboard = app.dashboard().await;
    dashboard.open("").await.saying("1 background job");
    let retry = format!("/jobs/{}/retry", dead.at("/jobs/0/job_id"));
    dashboard.open("/jobs").await.saying(&retry);
    dashboard.submit("/jobs", &retry, &[]).await.saying("No job has failed");

    app.wait(2 * DAY).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("outbox").await + app.count("jobs WHERE kind = 'send_mail'").await, 0);
}

#[tokio::test]
async fn a_code_that_has_run_out_is_not_sent() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    app.admin.factor("email/challenge", json!({"email": "admin@example.com"})).await.is(202);
    app.wait(10 * MINUTE).await;
    assert!(mail.all(&app).await.is_empty());
}

#[tokio::test]
async fn what_waits_to_be_sent_is_not_readable_in_the_store() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let new = json!({"username": "alice", "email": "secret-address@example.com"});
    let token =
        ReceivedEmail(app.admin.post("/admin/api/invitations", new).await.at("/url")).token();
    for file in app.home.files("") {
        let content = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        assert!(!content.contains(&token) && !content.contains("secret-address"), "{file:?}");
    }
    assert_eq!(mail.one(&app).await.token(), token);
}

#[tokio::test]
async fn a_mistake_in_the_mail_settings_stops_start_up_without_showing_the_password() {
    for (settings, words) in [
        (&[("MAIL__URL", "smtp://u:hunter2@localhost")][..], "needs mail.from"),
        (
            &[("MAIL__URL", "imap://u:hunter2@localhost"), ("MAIL__FROM", "a@example.com")],
            "smtps://",
        ),
        (&[("MAIL__URL", "smtp://localhost"), ("MAIL__FROM", "Purser")], "Name <address>"),
    ] {
        let output = Home::new(settings).await.purser("config check").await.fails_saying(words);
        assert!(!output.stderr.contains("hunter2"));
    }
}

#[tokio::test]
#[ignore = "needs aiosmtpd and OpenSSL; tests/full.sh runs it"]
async fn a_password_is_sent_only_after_starttls() {
    let (mut home, address) =
        (Home::on_disk(&[("MAIL__FROM", "purser@example.com")]), gate::free_address());
    home.make_certificates().await;
    // This server would also take the password in the clear.
    let script = r#"
import ssl, sys, threading
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
def authenticate(server, session, envelope, mechanism, login):
    open("logins", "a").write("encrypted" if session.ssl else "clear")
    return AuthResult(success=True)
tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
tls.load_cert_chain("server.pem", "server.key")
Controller(object(), "127.0.0.1", int(sys.argv[1]), tls_context=tls, auth_require_tls=False, authenticator=authenticate).start()
threading.Event().wait()
"#;
    let mut python = tokio::process::Command::new("python3");
    let _smtp = python
        .args(["-c", script, &address.port().to_string()])
        .current_dir(&home.dir)
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("aiosmtpd", async || tokio::net::TcpStream::connect(address).await.ok()).await;
    home.environment.insert("SSL_CERT_FILE".into(), "ca.pem".into());

    for (name, query, expected) in [("ana", "", "encrypted"), ("ben", "?tls=none", "clear")] {
        home.set(&[(
            "MAIL__URL",
            &format!("smtp://user:password@127.0.0.1:{}{query}", address.port()),
        )]);
        let (logins, mut server) = (home.write("logins", ""), home.serve("--init").await);
        home.purser(&format!("account invite {name} --email {name}@example.com")).await.succeeds();
        let seen = eventually("a login", async || {
            std::fs::read_to_string(&logins).ok().filter(|it| !it.is_empty())
        });
        assert_eq!(seen.await, expected);
        server.signal("TERM").await;
        assert!(server.ends().await);
    }
}
