//! A small HTTP client whose failures show the whole answer.

use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use reqwest::header::HeaderMap;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Site {
    pub public: SocketAddr,
    pub private: SocketAddr,
    scheme: &'static str,
    http: reqwest::Client,
}

fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none())
}

impl Site {
    pub fn new(public: SocketAddr, private: SocketAddr) -> Self {
        Self { public, private, scheme: "http", http: client().tls_certs_only([]).build().unwrap() }
    }

    /// The same server, if it has a certificate from this authority.
    pub fn over_http2(self, authority: &[u8]) -> Self {
        let trusted = [reqwest::Certificate::from_pem(authority).unwrap()];
        let http = client().tls_certs_only(trusted).http2_prior_knowledge().build().unwrap();
        Self { scheme: "https", http, ..self }
    }

    pub fn anonymous(&self) -> Caller {
        Caller { site: self.clone(), authorization: None }
    }

    pub fn bearer(&self, token: &str) -> Caller {
        Caller { site: self.clone(), authorization: Some(format!("Bearer {token}")) }
    }

    pub fn basic(&self, username: &str, secret: &str) -> Caller {
        let pair = data_encoding::BASE64.encode(format!("{username}:{secret}").as_bytes());
        Caller { site: self.clone(), authorization: Some(format!("Basic {pair}")) }
    }
}

#[derive(Clone)]
pub struct Caller {
    pub site: Site,
    pub authorization: Option<String>,
}

impl Caller {
    pub fn secret(&self) -> &str {
        self.authorization.as_ref().unwrap().split_once(' ').unwrap().1
    }

    /// The same credential, for another process or a restarted one.
    pub fn at(&self, site: &Site) -> Self {
        Self { site: site.clone(), authorization: self.authorization.clone() }
    }

    /// Sends each path to the listener that it belongs on.
    pub fn call(&self, method: &str, path: &str) -> Call {
        self.call_on(self.listener_of(path), method, path)
    }

    fn listener_of(&self, path: &str) -> SocketAddr {
        if path.starts_with("/admin") { self.site.private } else { self.site.public }
    }

    pub fn call_on(&self, address: SocketAddr, method: &str, path: &str) -> Call {
        let call =
            Call(self.site.http.request(
                method.parse().unwrap(),
                format!("{}://{address}{path}", self.site.scheme),
            ));
        match &self.authorization {
            Some(value) => call.header("authorization", value),
            None => call,
        }
    }

    pub fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    pub fn delete(&self, path: &str) -> Call {
        self.call("DELETE", path)
    }

    pub fn post(&self, path: &str, body: Value) -> Call {
        self.call("POST", path).body(body.to_string())
    }

    pub fn patch(&self, path: &str, body: Value) -> Call {
        self.call("PATCH", path).body(body.to_string())
    }

    pub fn put(&self, path: &str, body: Value) -> Call {
        self.call("PUT", path).body(body.to_string())
    }

    /// Sends a request's head and no more, for a test that controls the body byte by byte.
    pub async fn begin(&self, method: &str, path: &str, length: usize) -> Wire {
        self.begin_with(method, path, length, "application/octet-stream").await
    }

    pub async fn begin_with(
        &self,
        method: &str,
        path: &str,
        length: usize,
        media_type: &str,
    ) -> Wire {
        let authorization = self.authorization.as_deref().unwrap_or("none");
        let mut wire = Wire::open(self.listener_of(path)).await;
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {authorization}\r\n\
             Content-Type: {media_type}\r\nContent-Length: {length}\r\n\
             Expect: 100-continue\r\nConnection: close\r\n\r\n"
        );
        wire.send(head.as_bytes()).await;
        // This comes when the server first reads, so the request has been let in by then.
        let mut interim = [0; 25];
        wire.0.read_exact(&mut interim).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&interim), "HTTP/1.1 100 Continue\r\n\r\n");
        wire
    }
}

pub struct Call(reqwest::RequestBuilder);

impl Call {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub fn body(self, body: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(body))
    }

    /// Whether the connection ends before the answer does.
    pub async fn breaks_off(self) -> bool {
        self.answer().await.is_err()
    }

    pub async fn answer(self) -> reqwest::Result<Answer> {
        let response = self.0.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Answer { status, headers, body: response.bytes().await? })
    }

    pub async fn streamed(self) -> reqwest::Response {
        self.0.send().await.unwrap()
    }
}

impl IntoFuture for Call {
    type Output = Answer;
    type IntoFuture = BoxFuture<'static, Answer>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.answer().await.unwrap() })
    }
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    /// Checks the status, and the error's code in any dialect.
    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Self {
        assert_eq!(
            (self.status, self.problem()["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn asks_to_retry(self, words: &str) -> Self {
        assert!(self.header("retry-after").parse::<u32>().is_ok());
        self.is(503).saying(words)
    }

    #[track_caller]
    pub fn saying(self, words: &str) -> Self {
        assert!(self.text().contains(words), "no {words:?} in {}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// The string at a JSON pointer.
    #[track_caller]
    pub fn at(&self, pointer: &str) -> String {
        let json = self.json();
        let found = json.pointer(pointer).and_then(Value::as_str);
        found.unwrap_or_else(|| panic!("no {pointer} in {}", self.text())).to_owned()
    }

    /// One field of each item of a list.
    #[track_caller]
    pub fn each(&self, list: &str, field: &str) -> Vec<Value> {
        self.json()[list].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("no {name} in {self:?}")).to_str().unwrap()
    }

    fn problem(&self) -> Value {
        let json = self.json();
        match json.get("error") {
            Some(Value::String(name)) => serde_json::json!({"code": name}),
            error => error.unwrap_or(&json["errors"][0]).clone(),
        }
    }
}

/// A bare connection.
pub struct Wire(pub TcpStream);

impl Wire {
    pub async fn open(address: SocketAddr) -> Self {
        Self(TcpStream::connect(address).await.unwrap())
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// Everything that the server says until it closes the connection.
    pub async fn rest(mut self) -> String {
        let mut answer = Vec::new();
        self.0.read_to_end(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    }

    /// The same, for a connection that the server may reset.
    pub async fn until_closed(mut self) -> String {
        let mut answer = Vec::new();
        self.0.read_to_end(&mut answer).await.ok();
        String::from_utf8_lossy(&answer).into_owned()
    }

    /// Stops sending in the middle of a request.
    pub async fn cut(mut self) -> String {
        self.0.shutdown().await.unwrap();
        self.rest().await
    }
}
