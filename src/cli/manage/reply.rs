//! Reads the fields of a JSON reply as text for the terminal.

use bytesize::ByteSize;
use serde_json::{Value, json};

use crate::cli::terminal::Expires;
use crate::types::{Expiry, Timestamp};

pub trait Reply {
    /// Returns `null` if the field is missing.
    fn at(&self, field: &str) -> &Value;

    /// Returns the field without control characters, with commas between the values of a list. A missing
    /// field is empty.
    fn text(&self, field: &str) -> String {
        text_of(self.at(field))
    }

    fn is(&self, field: &str) -> bool {
        self.at(field) == true
    }

    fn list(&self, field: &str) -> &[Value] {
        self.at(field).as_array().map_or(&[], Vec::as_slice)
    }

    fn expiry(&self) -> Expiry {
        self.text("expires_at").parse().ok().into()
    }

    fn size(&self, field: &str) -> Option<String> {
        self.at(field).as_u64().map(|bytes| ByteSize(bytes).display().si().to_string())
    }

    /// Returns who a crew record, a bar or a grant names.
    fn holder(&self) -> String {
        match self.text("team") {
            team if team.is_empty() => {
                ["account", "did", "pattern"].map(|field| self.text(field)).concat()
            }
            team => format!("team:{team}"),
        }
    }
}

impl Reply for Value {
    fn at(&self, field: &str) -> &Value {
        self.get(field).unwrap_or(&Value::Null)
    }
}

pub fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.replace(char::is_control, " "),
        Value::Array(values) => values.iter().map(text_of).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// Builds a request's body from the fields that have a value.
pub fn body<const N: usize>(fields: [(&str, Option<Value>); N]) -> Value {
    fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// Returns the `expires_at` field for an `--expires` flag, which is left out if the flag was.
pub fn expires_at(flag: Option<Expires>, now: Timestamp) -> (&'static str, Option<Value>) {
    ("expires_at", flag.map(|expires| json!(expires.from(now))))
}

pub fn field(name: &str, value: Option<impl serde::Serialize>) -> (&str, Option<Value>) {
    (name, value.map(|value| json!(value)))
}
