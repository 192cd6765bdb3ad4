//! Writes each line at once, except in a flood, where a system call for each would cost a tenth of
//! the server's speed. Then lines are held for up to one window. None is dropped.

use std::io::{self, Write, stderr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::platform::clock::SharedClock;

const WINDOW: Duration = Duration::from_millis(10);
/// So many lines in a window are written one by one. It is 5,000 a second.
const SINGLY: usize = 50;
const MAX_HELD: usize = 64 * 1024;

#[derive(Clone)]
pub struct Output {
    clock: SharedClock,
    flood: Arc<Mutex<Flood>>,
}

#[derive(Default)]
struct Flood {
    window_ends: Duration,
    lines: usize,
    held: Vec<u8>,
}

impl Output {
    pub fn new(clock: SharedClock) -> Self {
        Self { clock, flood: Arc::default() }
    }

    fn flood(&self) -> MutexGuard<'_, Flood> {
        self.flood.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Flood {
    fn release(&mut self) -> io::Result<()> {
        let written = stderr().write_all(&self.held);
        self.held.clear();
        written
    }
}

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (now, mut flood) = (self.clock.monotonic(), self.flood());
        if now >= flood.window_ends {
            (flood.window_ends, flood.lines) = (now + WINDOW, 0);
        }
        flood.lines += 1;
        flood.held.extend_from_slice(line);
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if flood.lines == SINGLY + 1 => {
                let mut later = self.clone();
                runtime.spawn(async move {
                    tokio::time::sleep(WINDOW).await;
                    later.flush()
                });
            }
            Ok(_) if flood.lines > SINGLY && flood.held.len() < MAX_HELD => {}
            _ => flood.release()?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.flood().release()
    }
}
