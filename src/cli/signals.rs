//! Ctrl-C, SIGTERM and SIGHUP.

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::error::{During, Result};

/// The first signal asks for a graceful stop. A second does not wait for it.
pub fn stop_on_signal(announce: fn()) -> Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt()).during("watch for signals")?;
    let mut terminate = signal(SignalKind::terminate()).during("watch for signals")?;
    let stop = CancellationToken::new();
    let asked = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if asked.is_cancelled() {
                std::process::exit(1);
            }
            announce();
            asked.cancel();
        }
    });
    Ok(stop)
}

/// Tokio never removes a handler, so SIGHUP does nothing from here on.
pub fn outlive_the_terminal() -> Result<()> {
    signal(SignalKind::hangup()).map(drop).during("watch for signals")
}
