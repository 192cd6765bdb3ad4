//! Binds the listeners' sockets, accepts connections up to the limit, and shuts down gracefully.

mod connection;
mod request;
mod slots;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::connection::Connection;
use self::slots::ConnectionSlots;
use super::pipeline::Web;
use super::router;
use crate::app::App;
use crate::error::{During, Result};
use crate::platform::config::Settings;
use crate::policy::Listener;

const PRUNE_INTERVAL: Duration = Duration::from_secs(60);
/// The usual 128 overflows when a cluster connects at once, and the kernel then delays other clients'
/// connections by a second or more.
const BACKLOG: u32 = 4096;

/// Sockets that are bound but not yet serving. Startup binds first, so that if a port is in use, it
/// fails before it has created anything.
pub struct Listeners {
    sockets: Vec<(Listener, TcpListener)>,
}

impl Listeners {
    /// Binds every configured address. Port 0 in `settings` is replaced with the port that the OS
    /// chose.
    pub fn bind(settings: &mut Settings) -> Result<Self> {
        let mut sockets = Vec::new();
        for (listener, flag, addresses) in [
            (Listener::Public, "--listen", &mut settings.listen),
            (Listener::Private, "--admin-listen", &mut settings.admin_listen),
        ] {
            for address in addresses {
                let attempt = format!("listen on {address} (change it with {flag})");
                let socket = listen(*address).during(&attempt)?;
                *address = socket.local_addr().during(attempt)?;
                sockets.push((listener, socket));
            }
        }
        Ok(Self { sockets })
    }

    /// Serves until `stop` is cancelled, then waits up to the shutdown timeout for requests in
    /// flight.
    pub async fn serve(self, app: Arc<App>, stop: &CancellationToken) {
        let tasks = TaskTracker::new();
        let [(public, public_router), (private, private_router)] =
            [Listener::Public, Listener::Private]
                .map(|listener| router::build(app.clone(), listener, tasks.clone()));
        let slots = [&public, &private].map(ConnectionSlots::new);
        let accepting = self.sockets.into_iter().map(|(listener, socket)| match listener {
            Listener::Public => accept(socket, &public, &public_router, &slots[0], stop),
            Listener::Private => accept(socket, &private, &private_router, &slots[1], stop),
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
        if timeout(app.context.settings.shutdown_timeout, tasks.wait()).await.is_err() {
            tracing::warn!("gave up waiting for the requests in flight");
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn accept(
    socket: TcpListener,
    web: &Web,
    router: &Router,
    slots: &Arc<ConnectionSlots>,
    stop: &CancellationToken,
) {
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => {
                let (slot, stop) = (slots.take(peer.ip()).await, stop.clone());
                let connection =
                    Connection { web: web.clone(), router: router.clone(), slot, stop };
                web.tasks().spawn(connection.serve(stream, peer));
            }
            // The usual cause is running out of file descriptors, which an immediate retry would
            // not fix.
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
