//! Formats each log event as one line of flat JSON. The JSON formatter in `tracing-subscriber` is
//! too slow: it takes longer than serving a manifest.

use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::platform::clock::SharedClock;

pub struct JsonLines(pub SharedClock);

impl<S, N> FormatEvent<S, N> for JsonLines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Line(String::with_capacity(320));
        let (now, level) = (self.0.now(), event.metadata().level().as_str());
        write!(line.0, r#"{{"timestamp":"{now:.3}","level":"{level}""#)?;
        event.record(&mut line);
        line.0.push_str("}\n");
        out.write_str(&line.0)
    }
}

struct Line(String);

impl Line {
    fn quote(&mut self, text: &str) {
        if text.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
            self.0.push_str(&serde_json::Value::from(text).to_string());
        } else {
            self.0.extend(["\"", text, "\""]);
        }
    }

    fn key(&mut self, field: &Field) {
        self.0.extend([",\"", field.name(), "\":"]);
    }

    fn unquoted(&mut self, field: &Field, value: impl fmt::Display) {
        self.key(field);
        // Writing to a string cannot fail.
        write!(self.0, "{value}").ok();
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.key(field);
        self.quote(value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.unquoted(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.unquoted(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.unquoted(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.unquoted(field, serde_json::Value::from(value));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn any_text_stays_one_string_on_one_line(text in "[a\"\\\\\n\r\\x00\\x1fé}]{0,5}") {
            let mut line = super::Line(String::new());
            line.quote(&text);
            prop_assert!(!line.0.contains(['\n', '\r']));
            prop_assert_eq!(serde_json::from_str::<String>(&line.0).unwrap(), text);
        }
    }
}
