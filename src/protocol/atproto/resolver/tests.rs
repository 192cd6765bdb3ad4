//! Tests the resolver against DNS and web servers that each test starts on loopback.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::http::StatusCode;
use axum::response::Redirect;
use axum::routing::get;
use axum::serve::ListenerExt;
use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::{A, TXT};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use tokio::net::{TcpListener, UdpSocket};

use super::*;
use crate::platform::clock::SystemClock;

const ALICE: &str = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa";

fn answers(name: &str, kind: RecordType) -> Result<Vec<RData>, ResponseCode> {
    let text =
        |parts: &[&str]| RData::TXT(TXT::try_new(parts.iter().map(|it| it.as_bytes())).unwrap());
    match (name, kind) {
        ("_atproto.one.test.", RecordType::TXT) => {
            Ok(vec![text(&["v=spf1"]), text(&["did=", ALICE])])
        }
        ("_atproto.two.test.", RecordType::TXT) => {
            Ok(vec![text(&["did=", ALICE]), text(&["did=did:web:b.test"])])
        }
        ("_atproto.broken.test.", _) => Err(ResponseCode::ServFail),
        ("inside.test.", RecordType::A) => Ok(vec![RData::A(A::new(127, 0, 0, 1))]),
        ("inside.test.", _) => Ok(Vec::new()),
        _ => Err(ResponseCode::NXDomain),
    }
}

async fn resolver(allow_private_hosts: bool) -> Resolver {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((length, peer)) = socket.recv_from(&mut packet).await {
            let question = Message::from_vec(&packet[..length]).unwrap();
            let query = question.queries[0].clone();
            let mut reply = Message::response(question.id, question.op_code);
            match answers(&query.name().to_ascii(), query.query_type()) {
                Ok(all) => reply.answers.extend(
                    all.into_iter().map(|it| Record::from_rdata(query.name().clone(), 60, it)),
                ),
                Err(code) => reply.metadata.response_code = code,
            }
            reply.queries.push(query);
            socket.send_to(&reply.to_vec().unwrap(), peer).await.unwrap();
        }
    });
    let settings = AtprotoSettings {
        plc_url: format!("https://{address}"),
        handle_resolver_url: None,
        dns_servers: vec![address],
        allow_private_hosts,
        client_key_path: None,
        region: None,
        provider: None,
    };
    Resolver::new(&settings, SystemClock::shared()).unwrap()
}

/// Starts a web server. Returns its port and a counter of the connections that it has accepted.
async fn web_server() -> (u16, Arc<AtomicUsize>) {
    let (listener, connections) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicUsize>::default());
    let (port, counter) = (listener.local_addr().unwrap().port(), connections.clone());
    let router = Router::new()
        .route("/did", get(async || format!("\u{feff}{ALICE}\r\n")))
        .route("/page", get(async || "<html>"))
        .route("/moved", get(async || Redirect::to("/did")))
        .route("/round", get(async || Redirect::to("/round")))
        .route(
            "/refused",
            get(async move || Redirect::to(&format!("http://name@127.0.0.1:{port}/did"))),
        )
        .route("/huge", get(async || "x".repeat(300_000)))
        .route("/busy", get(async || StatusCode::SERVICE_UNAVAILABLE));
    let listener = listener.tap_io(move |_| _ = counter.fetch_add(1, SeqCst));
    tokio::spawn(axum::serve(listener, router).into_future());
    (port, connections)
}

#[tokio::test]
async fn a_handle_is_found_in_dns_if_that_names_one_did() {
    let resolver = resolver(true).await;
    let find = async |handle: &str| resolver.fetch_did(&handle.parse().unwrap()).await;
    assert_eq!(find("one.test").await.unwrap().as_deref(), Some(ALICE));
    assert_eq!(find("two.test").await.unwrap(), None);
    assert_eq!(find("absent.test").await.unwrap(), None);
    assert_eq!(find("broken.test").await.unwrap_err().code(), Code::UpstreamFailed);
}

#[tokio::test]
async fn a_reserved_domain_has_handles_only_in_development() {
    assert_eq!(resolver(false).await.fetch_did(&"one.test".parse().unwrap()).await.unwrap(), None);
}

#[tokio::test]
async fn a_host_can_name_its_did_within_limits() {
    let (resolver, (port, _)) = (resolver(true).await, web_server().await);
    let read = async |path| {
        resolver.read_did_at(&format!("http://inside.test:{port}/{path}").parse().unwrap()).await
    };
    for (path, expected) in
        [("did", Some(ALICE)), ("moved", Some(ALICE)), ("page", None), ("absent", None)]
    {
        assert_eq!(read(path).await.unwrap().as_deref(), expected, "{path}");
    }
    for (path, words) in
        [("round", "too often"), ("refused", "not contacted"), ("huge", "256 KiB"), ("busy", "503")]
    {
        let error = read(path).await.unwrap_err();
        assert!(error.message().contains(words), "{path}: {error}");
    }
}

#[tokio::test]
async fn no_connection_is_made_to_a_private_address_by_any_name() {
    let (strict, (port, connections)) = (resolver(false).await, web_server().await);
    let did = |host| format!("did:web:{host}%3A{port}").parse().unwrap();
    for host in ["inside.test", "localhost", "127.0.0.1", "127.1", "2130706433"] {
        assert_eq!(
            strict.document(&did(host)).await.unwrap_err().code(),
            Code::UpstreamFailed,
            "{host}"
        );
    }
    assert_eq!(connections.load(SeqCst), 0);

    assert_eq!(
        resolver(true).await.document(&did("localhost")).await.unwrap_err().code(),
        Code::IdentityUnknown
    );
    assert_eq!(connections.load(SeqCst), 1);
}

#[tokio::test]
async fn a_did_cannot_choose_a_path_or_smuggle_a_host() {
    let resolver = resolver(true).await;
    let url_of = |did: &str| resolver.document_url(&did.parse().unwrap()).map(String::from);
    assert_eq!(
        url_of("did:web:a.test%3A8443").unwrap(),
        "https://a.test:8443/.well-known/did.json"
    );
    for did in [
        "did:web:a.test:u:b",
        "did:web:a.test%2Fb",
        "did:web:b%40a.test",
        "did:web:a.test%3A1%40b",
        "did:plc:..",
        "did:key:z",
    ] {
        assert_eq!(url_of(did), None, "{did}");
    }
}
