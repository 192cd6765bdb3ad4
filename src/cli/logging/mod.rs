//! The process log, on standard error.

mod json;
mod output;

use std::io::{IsTerminal, Write, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::json::JsonLines;
use self::output::Output;
use crate::platform::clock::SystemClock;
use crate::platform::config::{LogFormat, Settings};

/// Flushes any buffered log lines when dropped.
pub struct LogGuard(Output);

impl Drop for LogGuard {
    fn drop(&mut self) {
        self.0.flush().ok();
    }
}

pub fn start(settings: &Settings) -> LogGuard {
    let output = Output::new(SystemClock::shared());
    let guard = LogGuard(output.clone());
    // Limit dependencies to `warn`, because their verbose levels log data that Purser would not.
    let filter = Targets::new()
        .with_default(settings.log_level.min(LevelFilter::WARN))
        .with_target("purser", settings.log_level);
    let lines =
        tracing_subscriber::fmt::layer().with_writer(move || output.clone()).with_target(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Auto if stderr().is_terminal() => lines.boxed(),
        LogFormat::Auto | LogFormat::Json => {
            lines.event_format(JsonLines(SystemClock::shared())).boxed()
        }
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    for warning in &settings.warnings {
        tracing::warn!("{warning}");
    }
    guard
}
