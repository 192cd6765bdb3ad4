//! Limits the number of open WebSockets. An upgraded connection no longer counts towards the
//! listener's connection limit, so it needs a limit of its own.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::error::{Code, Error, Result};

const MAX_OPEN: usize = 1000;
const MAX_PER_ADDRESS: usize = 20;
const RETRY_AFTER: Duration = Duration::from_secs(25);

/// The number of open WebSockets for each client address.
#[derive(Clone, Default)]
pub struct WebSockets(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts as one open WebSocket until it is dropped.
pub struct WebSocketSlot(WebSockets, IpAddr);

impl WebSockets {
    pub fn open(&self, address: IpAddr) -> Result<WebSocketSlot> {
        let mut counts = self.counts();
        if counts.values().sum::<usize>() >= MAX_OPEN
            || counts.get(&address) >= Some(&MAX_PER_ADDRESS)
        {
            return Err(Error::new(Code::RateLimited, "too many subscriptions are open")
                .retry_in(RETRY_AFTER));
        }
        *counts.entry(address).or_default() += 1;
        Ok(WebSocketSlot(self.clone(), address))
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<IpAddr, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for WebSocketSlot {
    fn drop(&mut self) {
        let Self(websockets, own) = self;
        websockets.counts().retain(|address, count| {
            *count -= usize::from(address == own);
            *count > 0
        });
    }
}
