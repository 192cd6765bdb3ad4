//! `com.atproto.sync.subscribeRepos`, over a WebSocket.

use std::time::Duration;

use axum::extract::State;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use serde::Deserialize;
use tokio::time::{interval, sleep};
use utoipa::IntoParams;

use crate::error::{Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{RateClass, Route};
use crate::services::hold_repo::Subscription;

/// The size limit for incoming messages. A subscriber needs to send only pings and a close frame.
const MAX_MESSAGE_SIZE: usize = 1024;
/// The most messages that a subscriber may send between two server pings. Each ping from a
/// subscriber queues a pong, which uses memory if the subscriber never reads it.
const MAX_MESSAGES_PER_PING: usize = 100;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Pings stop proxies from closing an idle stream, and detect dead connections.
const PING_INTERVAL: Duration = Duration::from_secs(25);

pub fn routes() -> Vec<Route> {
    let route = Route::get("/xrpc/com.atproto.sync.subscribeRepos", subscribe);
    vec![
        route
            .open_to_all("Subscribe to changes in the hold's ATProto repository, over a WebSocket")
            .query::<Position>()
            .rate(RateClass::Export)
            .status(101),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Position {
    /// The `seq` of the last event received, or 0 to replay all retained events.
    cursor: Option<u64>,
}

async fn subscribe(
    State(web): State<Web>,
    caller: Caller,
    Query(Position { cursor }): Query<Position>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Reply {
    let upgrade = upgrade.map_err(|_| {
        Error::invalid("this is a WebSocket; a proxy must pass on Upgrade and Connection")
    })?;
    let (slot, awaited_at_shutdown) = (web.websockets().open(caller.address)?, web.tasks().token());
    let subscription =
        web.hold_repo.subscribe(cursor.map(|it| it.try_into().unwrap_or(i64::MAX))).await?;
    let upgrade = upgrade
        .max_message_size(MAX_MESSAGE_SIZE)
        .max_frame_size(MAX_MESSAGE_SIZE)
        .read_buffer_size(MAX_MESSAGE_SIZE);
    Ok(upgrade.on_upgrade(async move |mut socket| {
        let _held = (slot, awaited_at_shutdown);
        let ended = match subscription {
            Ok(subscription) => relay(&web, subscription, &mut socket).await,
            Err(refusal) => send(&mut socket, Message::binary(refusal)).await,
        };
        if let Err(error) = ended.and(send(&mut socket, Message::Close(None)).await) {
            tracing::debug!(%error, "a subscription ended early");
        }
    }))
}

/// Sends events to the subscriber. Events are loaded only as fast as the subscriber reads them, so
/// a slow subscriber builds no backlog in memory.
async fn relay(web: &Web, mut subscription: Subscription, socket: &mut WebSocket) -> Result<()> {
    let (mut pings, mut messages) = (interval(PING_INTERVAL), 0);
    pings.reset();
    while !web.tasks().is_closed() && messages <= MAX_MESSAGES_PER_PING {
        let frames = subscription.next().await?;
        if frames.is_empty() {
            tokio::select! {
                () = sleep(POLL_INTERVAL) => {}
                _ = pings.tick() => {
                    send(socket, Message::Ping(Default::default())).await?;
                    messages = 0;
                }
                received = socket.recv() => match received {
                    Some(Ok(_)) => messages += 1,
                    _ => break,
                },
            }
        }
        for frame in frames {
            send(socket, Message::binary(frame)).await?;
        }
    }
    Ok(())
}

async fn send(socket: &mut WebSocket, message: Message) -> Result<()> {
    socket.send(message).await.map_err(Error::internal)
}
