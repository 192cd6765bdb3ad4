//! TLS, HTTP/2 and client certificates, with curl, OpenSSL and skopeo as the clients.

use crate::support::*;

const SERVICES: &str = r#"
[tls]
client_ca_file = "ca.pem"
client_crl_file = "revoked.pem"
services = [{ name = "spiffe://example.com/builder", account = "builder", scopes = ["repository:app:pull,push"] },
            { name = "admin.example.com", account = "admin", scopes = ["incidents:read"] }]

[admin_tls]
client_ca_file = "ca.pem"
services = [{ name = "Prometheus.example.com", account = "scraper", scopes = ["admin:metrics"] }]
"#;

struct Secured {
    home: Home,
    server: Process,
}

impl Secured {
    async fn new(file: &str) -> Self {
        let mut home =
            Home::new(&[("HTTP__HEADER_TIMEOUT", "2s"), ("HTTP__BODY_IDLE_TIMEOUT", "2s")]).await;
        home.use_tls().await;
        home.revoke(&[]).await;
        home.set(&[("CONFIG", &home.write("purser.toml", file))]);
        Self { server: home.serve("--init").await, home }
    }

    fn url(&self, path: &str) -> String {
        let Site { public, private, .. } = &self.server.site;
        format!(
            "https://localhost:{}{path}",
            if path.starts_with("/admin") { private } else { public }.port()
        )
    }

    /// The headers and the body, or what curl says went wrong.
    async fn curl(&self, flags: &str, path: &str) -> String {
        let output =
            self.home.sh(&format!("curl -sSi --cacert ca.pem {flags} '{}'", self.url(path))).await;
        [output.stdout, output.stderr].concat()
    }

    async fn says(&self, flags: &str, path: &str, words: &str) -> String {
        let answer = self.curl(flags, path).await;
        assert!(answer.contains(words), "no {words:?} in {answer}");
        answer
    }
}

fn showing(name: &str) -> String {
    format!("--cert {name}.pem --key {name}.key")
}

#[tokio::test]
#[ignore = "needs OpenSSL and curl; tests/full.sh runs it"]
async fn both_listeners_speak_tls_and_http2_and_take_a_new_certificate_as_they_run() {
    let it = Secured::new("").await;
    assert!(it.home.first_login_text().contains(&it.url("/admin")));
    for (flag, version) in [("--http2", "HTTP/2"), ("--http1.1", "HTTP/1.1")] {
        it.says(flag, "/admin/health/ready", &format!("{version} 200")).await;
        it.says(flag, "/v2/", &format!(r#"realm="{}""#, it.url("/auth/token"))).await;
        it.says(flag, "/account/sign-in", "__Host-purser_visitor").await;
    }
    it.says("--tls-max 1.1 --ciphers DEFAULT@SECLEVEL=0", "/v2/", "curl: (35)").await;
    assert!(it.server.site.anonymous().get("/v2/").breaks_off().await);
    assert_eq!(Wire::open(it.server.site.public).await.until_closed().await, "");

    // A renewal that has written only one of its two files changes nothing.
    it.home.make_authority("next").await;
    it.home.certify("next", "renewed", "DNS:localhost").await;
    it.home.sh("cp renewed.pem server.pem").await.succeeds();
    it.server.logs("server.key, which must be the key").await;
    it.says("", "/v2/", "HTTP/2 401").await;
    it.home.sh("cp renewed.key server.key").await.succeeds();
    for path in ["/v2/", "/admin/health/live"] {
        eventually("the new one", async || {
            it.curl("--cacert next.pem", path).await.contains("HTTP/2 ").then_some(())
        })
        .await;
        it.says("", path, "curl: (60)").await;
    }
}

#[tokio::test]
#[ignore = "needs OpenSSL, curl and Node.js; tests/full.sh runs it"]
async fn an_http2_client_that_idles_or_stops_reading_is_let_go() {
    let it = Secured::new("").await;
    let layer = noise(3 << 20);
    it.home.write("layer", &layer);
    let login = format!("-u admin:{}", it.home.first_login("Token:"));
    let token = it.curl(&login, "/auth/token?scope=repository:app:pull,push").await;
    let token = token.split(r#""token":""#).nth(1).unwrap().split('"').next().unwrap();
    let upload = format!("/v2/app/blobs/uploads/?digest={}", sha256(&layer));
    it.says(&format!("--oauth2-bearer {token} --data-binary @layer"), &upload, "HTTP/2 201").await;

    let script = r#"
        const [origin, path, token] = process.argv.slice(2);
        const connect = () => require("http2").connect(origin, { ca: require("fs").readFileSync("ca.pem") }).on("error", () => {});
        const ask = () => connect().request({ ":path": path, authorization: `Bearer ${token}` }).on("error", () => {});
        connect().on("close", () => console.log("idle: closed"));
        const stalled = ask().pause();
        stalled.session.once("connect", (_, socket) => socket.on("close", () => console.log("stalled: closed") ?? stalled.destroy()));
        let length = 0;
        ask().on("data", (part) => (length += part.length)).on("end", () => console.log(`read: ${length}`));
    "#;
    it.home.write("client.cjs", script);
    let line = format!(
        "timeout 60 node client.cjs {} /v2/app/blobs/{} {token} | sort",
        it.url(""),
        sha256(&layer)
    );
    assert_eq!(
        it.home.sh(&line).await.succeeds(),
        "idle: closed\nread: 3145728\nstalled: closed\n"
    );
}

#[tokio::test]
#[ignore = "needs OpenSSL and curl; tests/full.sh runs it"]
async fn the_private_listener_can_demand_a_certificate_which_alone_signs_in_only_its_robot() {
    let it = Secured::new(SERVICES).await;
    it.home.make_authority("stranger").await;
    it.home.certify("stranger", "forged", "DNS:prometheus.example.com").await;
    it.home.certify("ca", "scraper", "DNS:prometheus.example.com").await;
    it.home.certify("ca", "laptop", "DNS:admin.example.com").await;
    it.says(&showing("scraper"), "/admin/metrics", "scraper, which is not an active robot").await;
    it.home.purser("account add scraper --robot --role admin").await.succeeds();

    it.says("", "/admin/health/ready", "HTTP/2 200").await;
    for path in
        ["/admin/sign-in", "/admin/metrics", "/admin/static/purser.css", "/admin/health/../metrics"]
    {
        it.says("--path-as-is", path, "HTTP/2 403").await;
    }
    assert!(!it.curl(&showing("forged"), "/admin/health/live").await.contains("HTTP/"));
    it.says(&showing("laptop"), "/admin/sign-in", "HTTP/2 200").await;
    it.says(&showing("laptop"), "/admin/metrics", "HTTP/2 401").await;
    it.says(&showing("laptop"), "/v1/incidents", "admin, which is not an active robot").await;

    let scraper = showing("scraper");
    it.says(&scraper, "/admin/metrics", "purser_build_info").await;
    it.says(&scraper, "/admin/api/jobs", "outside_scope").await;
    it.says(&scraper, "/v1/incidents", "HTTP/2 401").await;
    for header in ["Sec-Fetch-Site: cross-site", "X-Forwarded-For: 127.0.0.9"] {
        it.says(&format!("{scraper} -H '{header}'"), "/admin/metrics", "HTTP/2 401").await;
    }
    let is_audited = async || {
        it.home
            .purser("audit export")
            .await
            .succeeds()
            .contains("client_certificate 45")
            .then_some(())
    };
    eventually("the audit log to name the proof", is_audited).await;
}

#[tokio::test]
#[ignore = "needs OpenSSL, curl, skopeo and umoci; tests/full.sh runs it"]
async fn a_service_pushes_by_its_certificate_until_that_is_revoked() {
    let it = Secured::new(SERVICES).await;
    it.home.certify("ca", "builder", "URI:spiffe://example.com/builder").await;
    let registry = it.url("").replace("https", "docker");
    let prepare = r#""$PURSER" account add builder --robot; "$PURSER" crew add builder
        umoci init --layout images; umoci new --image images:app
        mkdir own none; cp ca.pem none/ca.crt; cp ca.pem own/ca.crt; cp builder.pem own/client.cert; cp builder.key own/client.key"#;
    it.home.sh(prepare).await.succeeds();
    let push = async |certificates, name| {
        it.home.sh(&format!("skopeo copy --dest-no-creds --dest-cert-dir {certificates} oci:images:app {registry}/{name}")).await
    };
    push("own", "app").await.succeeds();
    assert!(!push("own", "other").await.success && !push("none", "app").await.success);

    // A connection that is already open, and in use, ends too.
    let asking = format!(
        "for _ in $(seq 150); do printf 'GET /v2/ HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n' || break; sleep 0.2; done |
         openssl s_client -quiet -no_ign_eof -connect {} -cert builder.pem -key builder.key > answers || true",
        it.server.site.public
    );
    let answers = || {
        std::fs::read_to_string(it.home.dir.path().join("answers"))
            .unwrap_or_default()
            .matches("HTTP/1.1")
            .count()
    };
    tokio::join!(it.home.sh(&asking), async {
        eventually("answers", async || (answers() > 2).then_some(())).await;
        it.home.revoke(&["builder"]).await;
    });
    assert!(answers() < 140);
    assert!(!push("own", "app").await.success);
}

#[tokio::test]
async fn a_mistake_in_the_tls_settings_names_its_cause() {
    let home = Home::new(&[]).await;
    home.write("notes.txt", "hunter2");
    for (file, words) in [
        ("tls.cert_file = 'notes.txt'", "needs both tls.cert_file and tls.key_file"),
        ("admin_tls.client_ca_file = 'notes.txt'", "needs both admin_tls.cert_file"),
        ("tls.client_crl_file = 'notes.txt'", "need tls.client_ca_file"),
        ("tls = { cert_file = 'absent.pem', key_file = 'notes.txt' }", "cannot read absent.pem"),
        (
            "tls = { cert_file = 'notes.txt', key_file = 'notes.txt' }",
            "notes.txt has no private key",
        ),
    ] {
        home.write("purser.toml", file);
        assert!(
            !home
                .purser("config check --config purser.toml")
                .await
                .fails_saying(words)
                .stderr
                .contains("hunter2")
        );
    }
    let mut home = home;
    assert!(!home.purser("config check").await.stderr.contains("without TLS"));
    home.set(&[("ADMIN_LISTEN", ":8081")]);
    assert!(home.purser("config check").await.stderr.contains("beyond loopback without TLS"));
}

#[tokio::test]
async fn a_secret_follows_its_file_and_outlasts_a_bad_one() {
    let mut home = Home::new(&[("RATE_LIMIT__ENABLED", "false")]).await;
    home.set(&[("BOOTSTRAP_SECRET_FILE", &home.write("secret", "the first of two secrets"))]);
    let server = home.serve("").await;
    home.write("secret", "\u{feff}the second of two secrets\r\n");
    server.logs("a setting has changed with its file").await;
    home.write("secret", "");
    server.logs("names an empty file").await;
    assert_ne!(
        server.site.bootstrap("the first of two secrets", "admin", PASSWORD).await.status,
        303
    );
    server.site.bootstrap("the second of two secrets", "admin", PASSWORD).await.is(303);
    assert!(!server.log().contains("of two"));
}
