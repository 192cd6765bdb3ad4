//! Serves one connection: the TLS handshake, HTTP/1 or HTTP/2, timeouts and shutdown.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::{Service, service_fn};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::request::{TrackedBody, handle_request};
use super::slots::ConnectionSlot;
use super::tls;
use crate::http::pipeline::Web;
use crate::http::pipeline::peer::Peer;
use crate::platform::config::{Live, Tls};

const MAX_HEADER_SIZE: u32 = 64 * 1024;
/// A connection keeps its read buffer after an upload. Hyper's default of 400 KiB would add up to
/// hundreds of megabytes in a burst of pushes.
const MAX_BUFFER_SIZE: usize = 128 * 1024;
const MAX_STREAMS: u32 = 100;
/// The HTTP/2 flow-control window. It is large enough that a few uploads waiting for a slot do not
/// block the connection's other streams.
const CONNECTION_WINDOW: u32 = 4 << 20;
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Connection {
    pub web: Web,
    pub router: Router,
    pub slot: ConnectionSlot,
    pub stop: CancellationToken,
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for T {}

impl Connection {
    pub async fn serve(self, stream: TcpStream, address: SocketAddr) {
        stream.set_nodelay(true).ok();
        let settings = self.web.settings();
        // Time out writes, or a client that stops reading a download would hold its file and
        // buffers forever.
        let mut socket = TimeoutWriter::new(stream);
        socket.set_timeout(Some(settings.body_idle_timeout));
        let serving = async {
            match settings.tls(self.web.listener()) {
                Some(tls) => Box::pin(self.over_tls(Box::pin(socket), address, &tls.current)).await,
                None => self.http1(Box::pin(socket), Peer::plain(address)).await,
            }
        };
        if let Some(Err(error)) = self.slot.evicted.run_until_cancelled(serving).await {
            tracing::debug!(%error, "a connection ended early");
        }
    }

    async fn over_tls(
        &self,
        socket: impl Socket,
        address: SocketAddr,
        tls: &Live<Tls>,
    ) -> io::Result<()> {
        let current = tls.get();
        let handshake = timeout(
            self.web.settings().header_timeout,
            TlsAcceptor::from(current.config.clone()).accept(socket),
        );
        let Some(socket) = self.stop.run_until_cancelled(handshake).await else { return Ok(()) };
        let socket = socket??;
        let (_, session) = socket.get_ref();
        let chain = session.peer_certificates().unwrap_or_default().to_vec();
        let peer = Peer { address, has_tls: true, certified_names: tls::names_in(&chain) };
        let serving = match session.alpn_protocol() {
            Some(b"h2") => self.http2(socket, peer).left_future(),
            _ => self.http1(socket, peer).right_future(),
        };
        tokio::select! {
            ended = serving => ended,
            () = tls::until_distrusted(&chain, current, tls, self.web.clock()) => {
                Err(io::Error::other("its client certificate is no longer trusted"))
            }
        }
    }

    fn service(
        &self,
        peer: Peer,
    ) -> impl Service<
        Request<Incoming>,
        Response = Response<TrackedBody<Body>>,
        Error = Infallible,
        Future: Send + 'static,
    > + Send
    + use<> {
        let (web, router, activity) = (self.web.clone(), self.router.clone(), self.slot.clone());
        service_fn(move |request| {
            handle_request(web.clone(), router.clone(), peer.clone(), activity.clone(), request)
                .map(Ok)
        })
    }

    async fn http1(&self, socket: impl Socket, peer: Peer) -> io::Result<()> {
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.web.settings().header_timeout)
            .max_header_size(MAX_HEADER_SIZE as usize)
            .max_buf_size(MAX_BUFFER_SIZE)
            .serve_connection(TokioIo::new(socket), self.service(peer))
            .with_upgrades();
        let ended = match self.stop.run_until_cancelled(&mut connection).await {
            Some(ended) => ended,
            None => {
                Pin::new(&mut connection).graceful_shutdown();
                (&mut connection).await
            }
        };
        // There is no socket to close if the connection was upgraded to a WebSocket.
        if let Some(socket) = connection.into_parts().map(|parts| parts.io.into_inner()) {
            self.stop.run_until_cancelled(timeout(LINGER_TIMEOUT, linger(socket))).await;
        }
        ended.map_err(io::Error::other)
    }

    /// Serves HTTP/2 and polls for inactivity. Hyper has no HTTP/2 timeouts for this, and flow
    /// control hides a stalled reader from the socket's write timeout.
    async fn http2(&self, socket: impl Socket, peer: Peer) -> io::Result<()> {
        let settings = self.web.settings();
        let mut connection = pin!(
            http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .max_concurrent_streams(MAX_STREAMS)
                .max_header_list_size(MAX_HEADER_SIZE)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .serve_connection(TokioIo::new(socket), self.service(peer))
        );
        loop {
            tokio::select! {
                ended = &mut connection => return ended.map_err(io::Error::other),
                () = sleep(IDLE_CHECK_INTERVAL) => {}
            }
            let inactive = self.slot.inactive_for();
            if inactive > settings.body_idle_timeout.max(settings.header_timeout + LINGER_TIMEOUT)
                && self.slot.awaiting_response.load(Relaxed) == 0
            {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if self.stop.is_cancelled() || self.slot.is_idle() && inactive > settings.header_timeout
            {
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// Closes the write side, then discards the remaining input. Closing a socket with unread input
/// resets it, and the client would lose the response that says why its upload was refused.
async fn linger(mut stream: impl Socket) -> io::Result<u64> {
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
