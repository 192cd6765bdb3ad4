//! Sockets: accepting, timing out, and closing gracefully.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::future::join_all;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutWriter;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Web, edge};
use crate::app::App;
use crate::config::Settings;
use crate::error::{During, Result};
use crate::policy::Listener;

const LINGER: Duration = Duration::from_secs(5);
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);

/// Bound, but not yet answering. Binding comes first, so that a taken port leaves nothing behind.
pub struct Listeners {
    sockets: Vec<(Listener, TcpListener)>,
}

impl Listeners {
    /// Where a setting says port 0, it is given the port that was chosen.
    pub async fn bind(settings: &mut Settings) -> Result<Self> {
        let mut sockets = Vec::new();
        for (listener, flag, addresses) in [
            (Listener::Public, "--listen", &mut settings.listen),
            (Listener::Private, "--admin-listen", &mut settings.admin_listen),
        ] {
            for address in addresses {
                let attempt = format!("listen on {address} (change it with {flag})");
                let socket = TcpListener::bind(*address).await.during(&attempt)?;
                *address = socket.local_addr().during(attempt)?;
                sockets.push((listener, socket));
            }
        }
        Ok(Self { sockets })
    }

    /// Serves until `stop`, then gives the requests under way time to finish.
    pub async fn serve(self, app: Arc<App>, stop: &CancellationToken) {
        let tasks = TaskTracker::new();
        let [public, private] = [Listener::Public, Listener::Private]
            .map(|listener| Web::new(app.clone(), listener, tasks.clone()));
        let accepting = self.sockets.into_iter().map(|(listener, socket)| {
            accept(socket, if listener == Listener::Public { &public } else { &private }, stop)
        });
        let pruning = async {
            loop {
                sleep(PRUNE_INTERVAL).await;
                public.limiter().prune();
                private.limiter().prune();
            }
        };
        stop.run_until_cancelled(async { tokio::join!(join_all(accepting), pruning) }).await;

        tasks.close();
        if timeout(app.base.settings.shutdown_timeout, tasks.wait()).await.is_err() {
            tracing::warn!("gave up waiting for the requests under way");
        }
    }
}

async fn accept(socket: TcpListener, web: &Web, stop: &CancellationToken) {
    let router = web.router();
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => {
                web.tasks().spawn(converse(
                    stream,
                    peer,
                    web.clone(),
                    router.clone(),
                    stop.clone(),
                ));
            }
            // Usually no file descriptor is free, which trying again at once would not mend.
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

async fn converse(
    stream: TcpStream,
    peer: SocketAddr,
    web: Web,
    router: Router,
    stop: CancellationToken,
) {
    stream.set_nodelay(true).ok();
    let header_timeout = web.base.settings.header_timeout;
    // A download that nobody reads would otherwise hold its file and its buffers for ever.
    let mut socket = TimeoutWriter::new(stream);
    socket.set_timeout(Some(web.base.settings.body_idle_timeout));
    let service = service_fn(move |request: hyper::Request<_>| {
        let handling = edge::handle(web.clone(), router.clone(), peer, request.map(Body::new));
        async { Ok::<_, Infallible>(handling.await) }
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(header_timeout)
        .serve_connection(TokioIo::new(Box::pin(socket)), service)
        .with_upgrades();
    let ended = match stop.run_until_cancelled(&mut connection).await {
        Some(ended) => ended,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection ended early");
    }
    // One that became a WebSocket is no longer here.
    if let Some(socket) = connection.into_parts().map(|parts| parts.io.into_inner()) {
        stop.run_until_cancelled(timeout(LINGER, linger(socket))).await;
    }
}

/// Closing a socket with unread input resets it, and the client would lose the reply that tells
/// it why its upload was refused.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<u64> {
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
