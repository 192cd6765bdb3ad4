//! A PLC directory, a handle resolver and a PDS in one, which does whatever wrong thing a test asks.
//! `reference_pds.rs` has the real ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::http::{HeaderMap, StatusCode, Uri};
use axum::{Json, Router};
use bytes::Bytes;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use futures_util::StreamExt;
use ipld_core::cid::multibase::{self, Base};
use ipld_core::ipld::Ipld;
use k256::ecdsa::signature::Signer;
use k256::ecdsa::{Signature, SigningKey};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::{Answer, Browser, Call, Caller, TestApp, User, Value, json, sha256};

type Form = HashMap<String, String>;

#[derive(Default)]
pub struct State {
    url: String,
    /// Each DID's claim to a handle, and its key.
    pub identities: HashMap<String, (String, SigningKey)>,
    pub handles: HashMap<String, String>,
    /// By `did/collection/rkey`.
    pub records: BTreeMap<String, Value>,
    /// The path of each request, with its body.
    pub requests: Vec<(String, String)>,
    /// Paths that begin with this get 503.
    pub down: Option<&'static str>,
    /// For a path, fields that replace those of its answer.
    pub lies: HashMap<&'static str, Value>,
    /// For a path, the answer itself.
    pub refusals: HashMap<&'static str, (u16, &'static str)>,
    /// What each live code or refresh token is for.
    pub grants: HashMap<String, Form>,
    serial: u32,
}

pub struct MockPds {
    pub url: String,
    state: Arc<Mutex<State>>,
}

/// The DID of whoever first had a handle.
pub fn did_of(handle: &str) -> String {
    let id: String =
        BASE32_NOPAD.encode(&sha256(handle.as_bytes()).as_bytes()[7..22]).to_lowercase();
    format!("did:plc:{id}")
}

pub fn query_of(url: &str) -> Form {
    form_urlencoded::parse(url.split_once('?').unwrap_or_default().1.as_bytes())
        .into_owned()
        .collect()
}

impl State {
    fn answer(&mut self, uri: &Uri, headers: &HeaderMap, body: &[u8]) -> (u16, Value) {
        let (path, url, query) = (uri.path(), self.url.clone(), query_of(&uri.to_string()));
        self.requests.push((path.to_owned(), String::from_utf8_lossy(body).into_owned()));
        let form: Form = form_urlencoded::parse(body).into_owned().collect();
        let input: Value = serde_json::from_slice(body).unwrap_or_default();
        let place = |of: &Value| {
            ["repo", "collection", "rkey"].map(|it| of[it].as_str().unwrap().to_owned()).join("/")
        };
        let refuse = |status, name| (status, json!({"error": name}));
        let mut reply = match path.trim_start_matches("/xrpc/com.atproto.") {
            _ if self.down.is_some_and(|prefix| path.starts_with(prefix)) => {
                return refuse(503, "Down");
            }
            _ if let Some(&(status, name)) = self.refusals.get(path) => {
                return refuse(status, name);
            }
            _ if !body.is_empty() && !has_nonce(headers) => return refuse(400, "use_dpop_nonce"),
            "/.well-known/oauth-protected-resource" => {
                json!({"resource": url, "authorization_servers": [url]})
            }
            "/.well-known/oauth-authorization-server" => json!({
                "issuer": url,
                "authorization_endpoint": format!("{url}/authorize"),
                "pushed_authorization_request_endpoint": format!("{url}/par"),
                "token_endpoint": format!("{url}/token"),
                "revocation_endpoint": format!("{url}/revoke"),
            }),
            "/par" => json!({"request_uri": self.grant(form)}),
            "/token" => {
                let Some(mut asked) =
                    self.grants.remove(form.get("code").or(form.get("refresh_token")).unwrap())
                else {
                    return refuse(400, "invalid_grant");
                };
                let hint = asked["login_hint"].clone();
                let (sub, scope) =
                    (self.handles.get(&hint).cloned().unwrap_or(hint), asked["scope"].clone());
                asked.insert("login_hint".into(), sub.clone());
                let token = self.grant(asked);
                json!({"sub": sub, "scope": scope, "token_type": "DPoP", "expires_in": 3600, "access_token": format!("access-{token}"), "refresh_token": token})
            }
            "/revoke" => json!({"revoked": self.grants.remove(&form["token"]).is_some()}),
            "identity.resolveHandle" => match self.handles.get(&query["handle"]) {
                Some(did) => json!({"did": did}),
                None => return refuse(400, "HandleNotFound"),
            },
            method if method.starts_with("repo.") && !self.is_authorized(headers) => {
                return refuse(401, "invalid_token");
            }
            "repo.uploadBlob" => json!({"blob": {"$type": "blob", "size": body.len()}}),
            "repo.putRecord" => {
                self.records.insert(place(&input), input["record"].clone());
                json!({"uri": format!("at://{}", place(&input))})
            }
            "repo.deleteRecord" => json!({"was": self.records.remove(&place(&input))}),
            "repo.getRecord" => match self.records.get(&place(&json!(query))) {
                Some(record) => json!({"value": record}),
                None => return refuse(400, "RecordNotFound"),
            },
            _ => match self.identities.get_key_value(path.trim_start_matches('/')) {
                Some((did, (handle, key))) => document(did, handle, key, &url),
                None => return refuse(404, "NotFound"),
            },
        };
        let lie = self.lies.get(path).and_then(Value::as_object).cloned().unwrap_or_default();
        reply.as_object_mut().unwrap().extend(lie);
        (200, reply)
    }

    fn grant(&mut self, asked: Form) -> String {
        self.serial += 1;
        let token = format!("oauth-secret-{}", self.serial);
        self.grants.insert(token.clone(), asked);
        token
    }

    fn is_authorized(&self, headers: &HeaderMap) -> bool {
        self.grants.contains_key(
            headers["authorization"].to_str().unwrap().trim_start_matches("DPoP access-"),
        )
    }
}

fn has_nonce(headers: &HeaderMap) -> bool {
    let claims = headers["dpop"].to_str().unwrap().split('.').nth(1).unwrap();
    serde_json::from_slice::<Value>(&BASE64URL_NOPAD.decode(claims.as_bytes()).unwrap()).unwrap()["nonce"]
        == "n"
}

fn document(did: &str, handle: &str, key: &SigningKey, pds: &str) -> Value {
    let key = [&[0xe7, 0x01], key.verifying_key().to_sec1_point(true).as_bytes()].concat();
    json!({
        "id": did,
        "alsoKnownAs": [format!("at://{handle}")],
        "verificationMethod": [{"id": "#atproto", "type": "Multikey", "publicKeyMultibase": multibase::encode(Base::Base58Btc, key)}],
        "service": [{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": pds}],
    })
}

impl MockPds {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { url: url.clone(), ..State::default() }));
        let shared = state.clone();
        let router =
            Router::new().fallback(async move |uri: Uri, headers: HeaderMap, body: Bytes| {
                let (status, reply) = shared.lock().unwrap().answer(&uri, &headers, &body);
                (StatusCode::from_u16(status).unwrap(), [("dpop-nonce", "n")], Json(reply))
            });
        tokio::spawn(axum::serve(listener, router).into_future());
        Self { url, state }
    }

    /// Everything that a server could call points here.
    pub fn settings(&self) -> Vec<(&str, &str)> {
        vec![
            ("ATPROTO__ENABLED", "true"),
            ("ATPROTO__ALLOW_PRIVATE_HOSTS", "true"),
            ("ATPROTO__PLC_URL", &self.url),
            ("ATPROTO__HANDLE_RESOLVER_URL", &self.url),
            ("ATPROTO__DNS_SERVERS", self.url.trim_start_matches("http://")),
        ]
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Gives the DID.
    pub fn add(&self, handle: &str) -> String {
        let did = did_of(handle);
        self.claim(&did, handle);
        self.state().handles.insert(handle.to_owned(), did.clone());
        did
    }

    /// Writes a DID's document, with a new key. The handle is not made to point back.
    pub fn claim(&self, did: &str, handle: &str) {
        let mut secret = [0; 32];
        aws_lc_rs::rand::fill(&mut secret).unwrap();
        self.state()
            .identities
            .insert(did.to_owned(), (handle.to_owned(), SigningKey::from_slice(&secret).unwrap()));
    }

    /// Each as `collection name`, and a tag with its own.
    pub fn published(&self) -> Vec<String> {
        let describe = |record: &Value| {
            let words = ["$type", "name", "tag"].iter().filter_map(|field| record[field].as_str());
            words.collect::<Vec<_>>().join(" ").replace("io.atcr.", "")
        };
        self.state().records.values().map(describe).collect()
    }

    pub fn count(&self, path: &str) -> usize {
        self.state().requests.iter().filter(|(asked, _)| asked.starts_with(path)).count()
    }

    /// The query that the browser is sent back with, once its person has agreed.
    pub fn consent(&self, leaving: Answer) -> Form {
        let code = query_of(leaving.is(200).header("refresh")).remove("request_uri").unwrap();
        let state = self.state().grants[&code]["state"].clone();
        [("code", code), ("state", state), ("iss", self.url.clone())]
            .map(|(name, it)| (name.to_owned(), it))
            .into()
    }

    pub fn sign(&self, did: &str, header: &Value, claims: &Value) -> String {
        let signed =
            [header, claims].map(|it| BASE64URL_NOPAD.encode(it.to_string().as_bytes())).join(".");
        let signature: Signature = self.state().identities[did].1.sign(signed.as_bytes());
        format!("{signed}.{}", BASE64URL_NOPAD.encode(&signature.to_vec()))
    }

    pub async fn claims(&self, app: &TestApp, did: &str, method: &str) -> Value {
        let aud = app.hold_did().await;
        let mut state = self.state();
        state.serial += 1;
        json!({"iss": did, "aud": aud, "lxm": method, "exp": app.now() + 60, "jti": state.serial.to_string()})
    }

    /// Presents a service token that is good for one call of the method.
    pub async fn caller(&self, app: &TestApp, did: &str, method: &str) -> Caller {
        let claims = self.claims(app, did, method).await;
        app.site.bearer(&self.sign(did, &json!({"typ": "JWT", "alg": "ES256K"}), &claims))
    }

    pub async fn call(&self, app: &TestApp, did: &str, method: &str, body: Value) -> Answer {
        self.caller(app, did, method).await.post(&format!("/xrpc/{method}"), body).await
    }
}

impl Browser {
    pub async fn set_out(&self, handle: &str) -> Answer {
        self.send("/sign-in", "/sign-in/atproto", &[("handle", handle)]).await
    }

    pub async fn set_out_to_link(&self, handle: &str) -> Answer {
        self.send("/atproto", "/atproto/link", &[("handle", handle)]).await
    }

    pub fn callback(&self, query: &Form) -> Call {
        self.call(
            "GET",
            &format!("/auth/oauth/callback?{}", serde_urlencoded::to_string(query).unwrap()),
        )
    }

    pub async fn come_back(&self, query: &Form) -> Answer {
        self.keep(self.callback(query).header("host", "localhost")).await
    }

    pub async fn sign_in_as(&self, pds: &MockPds, handle: &str) -> Answer {
        self.come_back(&pds.consent(self.set_out(handle).await)).await
    }

    pub async fn link(&self, pds: &MockPds, handle: &str) -> Answer {
        self.come_back(&pds.consent(self.set_out_to_link(handle).await)).await
    }

    pub fn is_signed_in(&self) -> bool {
        self.cookies.lock().unwrap().contains_key("purser_session")
    }
}

/// Someone who has signed in with a handle. It derefs to the session of their terminal.
pub struct Sailor {
    pub browser: Browser,
    pub user: User,
    pub did: String,
}

impl std::ops::Deref for Sailor {
    type Target = User;

    fn deref(&self) -> &User {
        &self.user
    }
}

impl TestApp {
    pub async fn with_atproto(settings: &[(&str, &str)]) -> (Self, MockPds) {
        let pds = MockPds::start().await;
        (Self::with(&[&pds.settings(), settings].concat()).await, pds)
    }

    pub async fn hold_did(&self) -> String {
        self.anonymous().get("/.well-known/did.json").await.is(200).at("/id")
    }

    pub async fn run_jobs(&self) {
        self.server.run_jobs().await.unwrap();
    }

    /// A new identity, who is crew by their DID.
    pub async fn sailor(&self, pds: &MockPds, handle: &str) -> Sailor {
        self.add_crew(json!({"did": pds.add(handle)})).await;
        self.arrives(pds, handle).await
    }

    pub async fn arrives(&self, pds: &MockPds, who: &str) -> Sailor {
        let browser = self.visitor("/account");
        browser.sign_in_as(pds, who).await.is(303);
        self.with_terminal(browser).await
    }

    pub async fn with_terminal(&self, browser: Browser) -> Sailor {
        let codes = self.anonymous().post("/v1/auth/device/code", json!({})).await;
        browser
            .send("/device", "/device/approve", &[("user_code", &codes.at("/user_code"))])
            .await
            .is(303);
        let granted = self
            .anonymous()
            .post("/v1/auth/device/token", json!({"device_code": codes.at("/device_code")}));
        let session = self.site.bearer(&granted.await.is(200).at("/access_token"));
        let account = session.get("/v1/account").await.is(200);
        let user = User {
            id: account.at("/account/id"),
            name: account.at("/account/username"),
            session,
            seed: String::new(),
        };
        Sailor { browser, user, did: account.at("/account/did") }
    }

    pub async fn subscribe(&self, cursor: Option<i64>) -> Subscriber {
        let query = cursor.map(|cursor| format!("?cursor={cursor}")).unwrap_or_default();
        let url = format!("ws://{}/xrpc/com.atproto.sync.subscribeRepos{query}", self.site.public);
        Subscriber(tokio_tungstenite::connect_async(url).await.unwrap().0)
    }
}

pub struct Subscriber(WebSocketStream<MaybeTlsStream<TcpStream>>);

pub struct Event {
    /// Such as `#commit`; empty for an error.
    pub kind: String,
    pub body: BTreeMap<String, Ipld>,
    pub frame: Bytes,
}

impl Event {
    pub fn seq(&self) -> i64 {
        self.body["seq"].clone().try_into().unwrap()
    }

    pub fn text(&self, field: &str) -> String {
        self.body[field].clone().try_into().unwrap()
    }
}

impl Subscriber {
    pub async fn ping(&mut self) {
        futures_util::SinkExt::send(&mut self.0, Message::Ping(Bytes::new())).await.unwrap();
    }

    /// `None` once the server has closed the stream.
    pub async fn next(&mut self) -> Option<Event> {
        let frame = loop {
            match tokio::time::timeout(super::MINUTE, self.0.next()).await.unwrap()?.unwrap() {
                Message::Binary(frame) => break frame,
                Message::Close(_) => return None,
                _ => {}
            }
        };
        let mut rest = &frame[..];
        let mut part = || {
            serde_ipld_dagcbor::de::from_reader_once::<BTreeMap<String, Ipld>, _>(&mut rest)
                .unwrap()
        };
        let kind = part().remove("t").map(|kind| kind.try_into().unwrap()).unwrap_or_default();
        Some(Event { kind, body: part(), frame })
    }

    /// Up to and with the commit of that revision.
    pub async fn until(&mut self, rev: &str) -> Vec<Event> {
        let mut events: Vec<Event> = Vec::new();
        while events.last().is_none_or(|last| last.body.get("rev") != Some(&rev.into())) {
            events.push(self.next().await.unwrap());
        }
        events
    }
}
