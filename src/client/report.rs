//! Reports to standard error: a progress line (only on a terminal) and messages (always).

use std::fmt::Display;
use std::io::Write;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

#[derive(Clone)]
pub struct Reporter(ProgressBar);

impl Reporter {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} {decimal_bytes} of {decimal_total_bytes}");
        let bar =
            ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    /// Hides the progress line while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.0.suspend(print)
    }

    pub fn note(&self, text: impl Display) {
        self.suspend(|| writeln!(std::io::stderr(), "{text}").ok());
    }

    pub(super) fn begin(&self, what: &'static str, total: u64) {
        self.0.reset();
        self.0.set_length(total);
        self.0.set_message(what);
    }

    pub(super) fn add_to_total(&self, bytes: usize) {
        self.0.inc_length(bytes as u64);
    }

    pub(super) fn advance(&self, bytes: usize) {
        self.0.inc(bytes as u64);
    }

    pub fn finish(&self) {
        self.0.finish_and_clear();
    }
}
