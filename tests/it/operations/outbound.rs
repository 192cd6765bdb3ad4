//! The proxy and the certificate authority for requests to URLs in the operator's settings.

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;

use crate::support::gate::*;
use crate::support::*;

/// Starts a server whose gate trusts the keys at `jwks_url`.
async fn trusting(jwks_url: &str, settings: &[(&str, &str)]) -> TestApp {
    let file = GateFile::of(&format!(
        "[[gate.routes]]\npath = '/*'\nrequire = 'signed_in'\n\
         [[gate.issuers]]\njwks_url = '{jwks_url}'\nissuer = 'elsewhere'\naudience = 'app'"
    ));
    TestApp::with(&[settings, &[("CONFIG", &file.1)]].concat()).await
}

/// Presents a token with an unknown key, which makes the server fetch the issuer's keys. The status is
/// 401 if the fetch worked, and 503 if it failed.
async fn status_after_fetch(app: &TestApp) -> u16 {
    let claims = with(app.claims("did:web:a.test", ""), json!({"iss": "elsewhere", "aud": "app"}));
    app.site.bearer(&SigningKey::p256().sign(&claims)).check("GET /").await.status
}

/// Accepts one connection, and returns the first line that the client sends.
async fn first_line(listener: &TcpListener) -> String {
    let mut reader = BufReader::new(listener.accept().await.unwrap().0);
    let bytes = reader.fill_buf().await.unwrap();
    String::from_utf8_lossy(bytes).lines().next().unwrap().to_owned()
}

#[tokio::test]
async fn https_goes_through_the_proxy_except_to_loopback() {
    let (proxy, direct) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let address = proxy.local_addr().unwrap().to_string();
    let settings = [("OUTBOUND__HTTPS_PROXY", &*address)];

    let app = trusting("https://issuer.test/keys", &settings).await;
    let (_, line) = tokio::join!(status_after_fetch(&app), first_line(&proxy));
    assert_eq!(line, "CONNECT issuer.test:443 HTTP/1.1");

    let app = trusting(&format!("https://{}/keys", direct.local_addr().unwrap()), &settings).await;
    let arrival = async {
        tokio::select! {
            _ = first_line(&direct) => "direct",
            _ = first_line(&proxy) => "proxy",
        }
    };
    assert_eq!(tokio::join!(status_after_fetch(&app), arrival), (503, "direct"));
}

#[tokio::test]
#[ignore = "needs OpenSSL; tests/full.sh runs it"]
async fn a_private_certificate_authority_is_trusted_only_when_configured() {
    let home =
        Home::new(&[("TLS__CERT_FILE", "server.pem"), ("TLS__KEY_FILE", "server.key")]).await;
    home.make_certificates().await;
    let issuer = home.serve("--init").await;
    let url = format!("https://localhost:{}/.well-known/jwks.json", issuer.site.public.port());
    let ca_file = home.dir.path().join("ca.pem");

    let configured = trusting(&url, &[("OUTBOUND__CA_FILE", ca_file.to_str().unwrap())]).await;
    assert_eq!(status_after_fetch(&configured).await, 401);
    assert_eq!(status_after_fetch(&trusting(&url, &[]).await).await, 503);
}

#[tokio::test]
async fn config_check_reports_a_bad_proxy_or_authority_without_showing_the_proxys_password() {
    let mut home = Home::on_disk(&[("OUTBOUND__HTTPS_PROXY", "socks5://name:hunter2@127.0.0.1:9")]);
    let output = home.purser("config check").await;
    let said = format!("{}{}", output.stdout, output.stderr);
    assert!(said.contains("no proxy is used") && !said.contains("hunter2"), "{said}");
    home.set(&[("OUTBOUND__CA_FILE", &home.write("ca.pem", "not a certificate"))]);
    home.purser("config check").await.fails_saying("has no PEM certificate");
}
