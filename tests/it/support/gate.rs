//! What stands around the gate: its settings, someone who issues tokens, and real proxies.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{hmac, rand, rsa};
use axum::routing::get;
use axum::{Json, Router};
use data_encoding::BASE64URL_NOPAD;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use super::{Answer, Call, Caller, Site, TestApp, User, Value, eventually, json};

pub const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/gate");
pub const SHARED_SECRET: &str = "a secret that the issuer shares with the gate";

/// The example's settings with more after them, or else only the example's roles.
pub struct GateFile(TempDir, pub String);

impl GateFile {
    pub fn of(text: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::copy(format!("{EXAMPLES}/roles.csv"), dir.path().join("roles.csv")).unwrap();
        let path = dir.path().join("purser.toml").to_str().unwrap().to_owned();
        std::fs::write(
            &path,
            format!("{text}\n[[gate.issuers]]\nhs256_secret = '{SHARED_SECRET}'"),
        )
        .unwrap();
        Self(dir, path)
    }

    pub fn example(more: &str) -> Self {
        Self::of(&(std::fs::read_to_string(format!("{EXAMPLES}/purser.toml")).unwrap() + more))
    }

    pub fn add_roles(self, lines: &str) -> Self {
        let path = self.0.path().join("roles.csv");
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + lines).unwrap();
        self
    }

    pub async fn app(&self) -> TestApp {
        TestApp::with(&[("CONFIG", &self.1)]).await
    }
}

impl Caller {
    /// As a proxy asks about `"GET /path"`.
    pub fn check(&self, request: &str) -> Call {
        let (method, uri) = request.split_once(' ').unwrap();
        let call = self.get("/v1/gate/check").header("x-forwarded-host", "app.test");
        call.header("x-forwarded-method", method).header("x-forwarded-uri", uri)
    }

    pub async fn may(&self, action: &str, object: &str, resource: Option<&str>) -> bool {
        let ask = json!({"object": object, "action": action, "resource": resource});
        self.post("/v1/gate/enforce", ask).await.is(200).json()["allowed"].as_bool().unwrap()
    }

    /// Gives a caller with the JWT, and the whole answer.
    pub async fn session_jwt(&self) -> (Caller, Answer) {
        let issued = self.post("/v1/auth/jwt", json!({})).await.is(201);
        (self.site.bearer(&issued.at("/token")), issued)
    }
}

impl TestApp {
    pub async fn assign(&self, user: &User, roles: &[&str]) -> Answer {
        self.admin
            .put(&format!("/admin/api/accounts/{}/roles", user.id), json!({"roles": roles}))
            .await
    }

    pub fn claims(&self, did: &str, scope: &str) -> Value {
        json!({"sub": did, "scope": scope, "iat": self.now(), "exp": self.now() + 600})
    }

    /// With a token of the issuer that shares a secret.
    pub fn guest(&self, did: &str, scope: &str) -> Caller {
        self.site.bearer(&hs256(
            SHARED_SECRET.as_bytes(),
            json!({"alg": "HS256"}),
            &self.claims(did, scope),
        ))
    }
}

/// RFC 7515 from its text, so that the server's library is not checked against itself.
pub fn jws(header: Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed =
        [&header, claims].map(|it| BASE64URL_NOPAD.encode(it.to_string().as_bytes())).join(".");
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&sign(signed.as_bytes())))
}

pub fn hs256(secret: &[u8], header: Value, claims: &Value) -> String {
    jws(header, claims, |signed| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed).as_ref().to_vec()
    })
}

pub fn part_of(jwt: &str, part: usize) -> Value {
    serde_json::from_slice(
        &BASE64URL_NOPAD.decode(jwt.split('.').nth(part).unwrap().as_bytes()).unwrap(),
    )
    .unwrap()
}

pub fn hashed(text: &str) -> String {
    BASE64URL_NOPAD.encode(digest(&SHA256, text.as_bytes()).as_ref())
}

pub enum SigningKey {
    P256(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

impl SigningKey {
    pub fn p256() -> Self {
        Self::P256(EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    pub fn rsa() -> Self {
        Self::Rsa(RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap())
    }

    /// With only what its thumbprint covers, in that order.
    pub fn jwk(&self) -> Value {
        let text = |bytes: &[u8]| BASE64URL_NOPAD.encode(bytes);
        match self {
            Self::P256(key) => {
                let point = key.public_key().as_ref();
                json!({"crv": "P-256", "kty": "EC", "x": text(&point[1..33]), "y": text(&point[33..])})
            }
            Self::Rsa(key) => {
                let modulus = key.public_key().modulus();
                json!({"e": "AQAB", "kty": "RSA", "n": text(modulus.big_endian_without_leading_zero())})
            }
        }
    }

    pub fn id(&self) -> String {
        hashed(&self.jwk().to_string())
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(json!({"alg": if matches!(self, Self::Rsa(_)) { "RS256" } else { "ES256" }, "kid": self.id()}), claims)
    }

    pub fn sign_with(&self, header: Value, claims: &Value) -> String {
        jws(header, claims, |signed| match self {
            Self::P256(key) => {
                key.sign(&rand::SystemRandom::new(), signed).unwrap().as_ref().to_vec()
            }
            Self::Rsa(key) => {
                let mut bytes = vec![0; 256];
                key.sign(
                    &signature::RSA_PKCS1_SHA256,
                    &rand::SystemRandom::new(),
                    signed,
                    &mut bytes,
                )
                .unwrap();
                bytes
            }
        })
    }
}

pub async fn serve(router: Router) -> Site {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(
        axum::serve(socket, router.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );
    Site::new(address, address)
}

/// An OpenID issuer, as far as its keys go.
pub struct Issuer {
    pub url: String,
    /// `None` while it is down; and how often it was asked.
    published: Arc<Mutex<(Option<Value>, usize)>>,
    /// It answers nothing while a test holds this.
    pub stall: Arc<tokio::sync::Mutex<()>>,
}

impl Issuer {
    pub async fn start() -> Self {
        let published = Arc::<Mutex<(Option<Value>, usize)>>::default();
        let stall = Arc::<tokio::sync::Mutex<()>>::default();
        let (shared, turn) = (published.clone(), stall.clone());
        let keys = move || async move {
            shared.lock().unwrap().1 += 1;
            drop(turn.lock().await);
            shared.lock().unwrap().0.clone().map(Json).ok_or(axum::http::StatusCode::BAD_GATEWAY)
        };
        let configuration = async |headers: axum::http::HeaderMap| {
            let url = format!("http://{}", headers["host"].to_str().unwrap());
            Json(json!({"issuer": url, "jwks_uri": format!("{url}/keys")}))
        };
        let router = Router::new()
            .route("/keys", get(keys))
            .route("/.well-known/openid-configuration", get(configuration));
        Self { url: format!("http://{}", serve(router).await.public), published, stall }
    }

    pub fn publish(&self, keys: &[&SigningKey]) {
        let named = |key: &&SigningKey| with(key.jwk(), json!({"kid": key.id()}));
        self.published.lock().unwrap().0 =
            Some(json!({"keys": keys.iter().map(named).collect::<Vec<_>>()}));
    }

    pub fn go_down(&self) {
        self.published.lock().unwrap().0 = None;
    }

    pub fn fetches(&self) -> usize {
        self.published.lock().unwrap().1
    }
}

/// A null among the changes removes its field.
pub fn with(mut object: Value, changes: Value) -> Value {
    let fields = object.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    object
}

pub fn free_address() -> SocketAddr {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// nginx or Caddy, on one of the examples with nothing changed but its ports.
pub struct Proxy {
    pub site: Site,
    _process: Child,
    dir: TempDir,
}

impl Proxy {
    pub async fn start(example: &str, own: SocketAddr, purser: &Site, behind: &Site) -> Self {
        let ports = [(":8000", own), (":8080", purser.public), (":3000", behind.public)];
        let text = std::fs::read_to_string(format!("{EXAMPLES}/{example}")).unwrap();
        let text = ports
            .iter()
            .fold(text, |text, (old, new)| text.replace(old, &format!(":{}", new.port())));
        let options = "{\n\tadmin off\n\tlog {\n\t\tlevel ERROR\n\t}\n}\n";
        Self::run(
            example,
            if example.ends_with("Caddyfile") { format!("{options}{text}") } else { text },
            own,
        )
        .await
    }

    /// All that it has written to its standard error.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    pub async fn run(example: &str, text: String, own: SocketAddr) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(dir.path().join("log"))
            .unwrap();
        let (file, folder) = (dir.path().join(example), dir.path().display());
        let program = |name| Command::new(std::env::var(name).unwrap());
        let mut command;
        if example.ends_with("Caddyfile") {
            std::fs::write(&file, text).unwrap();
            command = program("TEST_CADDY");
            command
                .args(["run", "--adapter", "caddyfile", "--config"])
                .env_clear()
                .env("HOME", dir.path());
        } else {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|it| format!("{it}_temp_path {folder}/temp;"));
            let main = format!("daemon off; master_process off; pid {folder}/pid; events {{}}");
            std::fs::write(
                &file,
                format!("{main} http {{ access_log off; {} {text} }}", temporary.concat()),
            )
            .unwrap();
            command = program("TEST_NGINX");
            command.args(["-e", "stderr", "-c"]);
        }
        let mut process = command.arg(file).stderr(log).kill_on_drop(true).spawn().unwrap();
        eventually("the proxy to listen", async || {
            assert!(
                process.try_wait().unwrap().is_none(),
                "{:?}",
                std::fs::read_to_string(dir.path().join("log"))
            );
            TcpStream::connect(own).await.ok()
        })
        .await;
        Self { site: Site::new(own, own), _process: process, dir }
    }

    /// With its target spelled exactly so, which no HTTP client would leave alone. Gives the status and the rest.
    pub async fn raw(&self, request: &str, headers: &str, body: &str) -> (u16, String) {
        let mut wire = super::Wire::open(self.site.public).await;
        let (port, length) = (self.site.public.port(), body.len());
        let head = format!(
            "{request} HTTP/1.1\r\nHost: localhost:{port}\r\nConnection: close\r\nContent-Length: {length}"
        );
        wire.send(format!("{head}\r\n{headers}\r\n{body}").as_bytes()).await;
        let answer = wire.rest().await;
        (answer.split(' ').nth(1).unwrap().parse().unwrap(), answer)
    }
}

/// The examples in `deploy/edge`, on loopback and with the certificate that `home` has made.
impl Proxy {
    pub async fn at_the_edge(example: &str, home: &super::Home, nodes: &[SocketAddr]) -> Self {
        let (own, folder) = (free_address(), home.dir.path().display());
        let text = std::fs::read_to_string(format!("{EXAMPLES}/../edge/{example}")).unwrap();
        let (first, others) = (
            nodes[0].to_string(),
            nodes[1..].iter().map(|it| format!("server {it} fail_timeout=2s;")),
        );
        let changes = [
            ("127.0.0.1:8080", first),
            ("# server 127.0.0.1:8090 fail_timeout=2s;", others.collect()),
            ("listen 443", format!("listen {own}")),
            ("/etc/purser/tls/cert.pem", format!("{folder}/server.pem")),
            ("/etc/purser/tls/key.pem", format!("{folder}/server.key")),
            ("/var/log/nginx/purser.log", "/dev/stderr".into()),
            ("\n{\n", "\n{\n\tadmin off\n\tauto_https disable_redirects\n".into()),
            (
                "\npurser.example.com {",
                format!(
                    "\nlocalhost:{} {{\n\tbind 127.0.0.1\n\ttls {folder}/server.pem {folder}/server.key",
                    own.port()
                ),
            ),
        ];
        Self::run(
            example,
            changes.iter().fold(text, |text, (old, new)| text.replace(old, new)),
            own,
        )
        .await
    }
}
