//! A way to another loopback server, which a test can break and mend.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::Home;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// Connections are closed.
    Closed,
    /// Nothing comes back, and the connections that met this never work again.
    Silent,
    /// Each request is answered with this status and S3 error code.
    Failing(u16, &'static str),
    /// A request that has this near its start is held up, and the rest pass.
    SlowAt(&'static str, Duration),
    /// Requests pass at this many bytes a second.
    Throttled(u32),
}

type Requests = Arc<Mutex<String>>;

pub struct Relay(watch::Sender<Fault>, Requests);

impl Relay {
    /// Puts it in the way of the server whose URL is in a setting.
    pub async fn before(home: &mut Home, setting: &str) -> Self {
        let mut url: url::Url = home.setting(setting).parse().unwrap();
        let target = SocketAddr::from(([127, 0, 0, 1], url.port().unwrap()));
        let (listener, (fault, faults)) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), watch::channel(Fault::None));
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        home.set(&[(setting, url.as_str())]);
        let requests = Requests::default();
        let relay = Self(fault, requests.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(pass(client, target, faults.clone(), requests.clone()));
            }
        });
        relay
    }

    /// The start of everything that clients have sent.
    pub fn requests(&self) -> String {
        self.1.lock().unwrap().clone()
    }

    pub fn set(&self, fault: Fault) {
        self.0.send_replace(fault);
    }
}

async fn pass(
    mut client: TcpStream,
    target: SocketAddr,
    mut faults: watch::Receiver<Fault>,
    seen: Requests,
) -> Option<()> {
    let mut server = TcpStream::connect(target).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let carrying = carry(&mut client, &mut server, faults.clone(), seen);
    let fault = tokio::select! {
        biased;
        fault = faults.wait_for(|it| !matches!(it, Fault::None | Fault::SlowAt(..) | Fault::Throttled(_))) => *fault.ok()?,
        _ = carrying => return None,
    };
    match fault {
        Fault::None | Fault::SlowAt(..) | Fault::Throttled(_) | Fault::Closed => return None,
        // As after a real partition, the other end learns of it only once that is over.
        Fault::Silent => {
            return faults.wait_for(|fault| *fault != Fault::Silent).await.ok().map(drop);
        }
        Fault::Failing(status, code) => {
            let mut request = [0; 4096];
            tokio::select! {
                read = client.read(&mut request) => read.ok()?,
                _ = faults.changed() => return None,
            };
            // As S3 does, it repeats the request.
            let body = format!(
                "<Error><Code>{code}</Code><Request>{}</Request></Error>",
                request.trim_ascii().escape_ascii()
            );
            let head = format!(
                "HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                body.len()
            );
            client.write_all([head, body].concat().as_bytes()).await.ok()?;
        }
    }
    tokio::io::copy(&mut client, &mut tokio::io::sink()).await.ok().map(drop)
}

async fn carry(
    client: &mut TcpStream,
    server: &mut TcpStream,
    faults: watch::Receiver<Fault>,
    seen: Requests,
) -> std::io::Result<((), ())> {
    let ((mut requests, mut to_client), (mut answers, mut to_server)) =
        (client.split(), server.split());
    let there = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = requests.read(&mut buffer).await? {
            let fault = *faults.borrow();
            let start = String::from_utf8_lossy(&buffer[..length.min(2048)]);
            seen.lock().unwrap().push_str(&start);
            match fault {
                Fault::SlowAt(text, delay) if start.contains(text) => {
                    tokio::time::sleep(delay).await
                }
                Fault::Throttled(rate) => {
                    tokio::time::sleep(Duration::from_secs(length as u64) / rate).await
                }
                _ => {}
            }
            to_server.write_all(&buffer[..length]).await?;
        }
        to_server.shutdown().await
    };
    let back = async {
        tokio::io::copy(&mut answers, &mut to_client).await?;
        to_client.shutdown().await
    };
    tokio::try_join!(there, back)
}
