//! Ctrl-C, SIGTERM and SIGHUP.

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::error::{During, Result};

/// Returns a token that the first SIGINT or SIGTERM cancels, to request a graceful stop. A second
/// signal exits the process immediately.
pub fn stop_on_signal(announce: fn()) -> Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt()).during("watch for signals")?;
    let mut terminate = signal(SignalKind::terminate()).during("watch for signals")?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if requested.is_cancelled() {
                std::process::exit(1);
            }
            announce();
            requested.cancel();
        }
    });
    Ok(stop)
}

/// Returns the stream of SIGHUPs. Tokio never removes a signal handler, so from now on SIGHUP does not
/// end the process, even if the stream is dropped.
pub fn hangups() -> Result<Signal> {
    signal(SignalKind::hangup()).during("watch for signals")
}
