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

/// A subscriber has nothing to say but pings and goodbye.
const MAX_MESSAGE: usize = 1024;
/// Between two pings of ours. Each ping of theirs queues an answer, which they need never read.
const MAX_MESSAGES: usize = 100;
const POLL: Duration = Duration::from_millis(250);
/// So that no proxy takes a quiet stream for a dead one, and a dead one is noticed.
const PING: Duration = Duration::from_secs(25);

pub fn routes() -> Vec<Route> {
    let route = Route::get("/xrpc/com.atproto.sync.subscribeRepos", subscribe);
    vec![
        route
            .open_to_all("Follow the repository's changes")
            .query::<Position>()
            .rate(RateClass::Export)
            .status(101),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Position {
    /// The `seq` of the last event received; 0 for all that are kept.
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
        .max_message_size(MAX_MESSAGE)
        .max_frame_size(MAX_MESSAGE)
        .read_buffer_size(MAX_MESSAGE);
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

/// It reads only as fast as the subscriber takes, so a slow one holds no backlog in memory.
async fn relay(web: &Web, mut subscription: Subscription, socket: &mut WebSocket) -> Result<()> {
    let (mut pings, mut messages) = (interval(PING), 0);
    pings.reset();
    while !web.tasks().is_closed() && messages <= MAX_MESSAGES {
        let frames = subscription.next().await?;
        if frames.is_empty() {
            tokio::select! {
                () = sleep(POLL) => {}
                _ = pings.tick() => {
                    send(socket, Message::Ping(Default::default())).await?;
                    messages = 0;
                }
                heard = socket.recv() => match heard {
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
