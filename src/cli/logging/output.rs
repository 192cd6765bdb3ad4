//! Writes log lines to standard error, normally without buffering. Under heavy logging, one system
//! call per line would cost a tenth of the server's throughput, so lines are then buffered for up
//! to one `WINDOW`. No line is dropped.

use std::io::{self, Write, stderr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::platform::clock::SharedClock;

const WINDOW: Duration = Duration::from_millis(10);
/// Buffering starts after this many lines in one window, which is 5,000 lines a second.
const UNBUFFERED_LINES: usize = 50;
const MAX_BUFFERED_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub struct Output {
    clock: SharedClock,
    buffer: Arc<Mutex<Buffer>>,
}

#[derive(Default)]
struct Buffer {
    window_ends: Duration,
    lines: usize,
    pending: Vec<u8>,
}

impl Output {
    pub fn new(clock: SharedClock) -> Self {
        Self { clock, buffer: Arc::default() }
    }

    fn buffer(&self) -> MutexGuard<'_, Buffer> {
        self.buffer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Buffer {
    fn write_pending(&mut self) -> io::Result<()> {
        let written = stderr().write_all(&self.pending);
        self.pending.clear();
        written
    }
}

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (now, mut buffer) = (self.clock.monotonic(), self.buffer());
        if now >= buffer.window_ends {
            (buffer.window_ends, buffer.lines) = (now + WINDOW, 0);
        }
        buffer.lines += 1;
        buffer.pending.extend_from_slice(line);
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if buffer.lines == UNBUFFERED_LINES + 1 => {
                let mut later = self.clone();
                runtime.spawn(async move {
                    tokio::time::sleep(WINDOW).await;
                    later.flush()
                });
            }
            Ok(_)
                if buffer.lines > UNBUFFERED_LINES && buffer.pending.len() < MAX_BUFFERED_BYTES => {
            }
            _ => buffer.write_pending()?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.buffer().write_pending()
    }
}
