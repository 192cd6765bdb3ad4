//! Sockets: accepting as many as there is room for, and closing gracefully.

mod connection;
mod exchange;
mod slots;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use tokio::net::TcpListener;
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
        let [(public, public_router), (private, private_router)] =
            [Listener::Public, Listener::Private]
                .map(|listener| router::build(app.clone(), listener, tasks.clone()));
        let seats = [&public, &private].map(ConnectionSlots::new);
        let accepting = self.sockets.into_iter().map(|(listener, socket)| match listener {
            Listener::Public => accept(socket, &public, &public_router, &seats[0], stop),
            Listener::Private => accept(socket, &private, &private_router, &seats[1], stop),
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
            tracing::warn!("gave up waiting for the requests under way");
        }
    }
}

async fn accept(
    socket: TcpListener,
    web: &Web,
    router: &Router,
    seats: &Arc<ConnectionSlots>,
    stop: &CancellationToken,
) {
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => {
                let (seat, stop) = (seats.take(peer.ip()).await, stop.clone());
                let connection =
                    Connection { web: web.clone(), router: router.clone(), seat, stop };
                web.tasks().spawn(connection.serve(stream, peer));
            }
            // Usually no file descriptor is free, which trying again at once would not mend.
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
