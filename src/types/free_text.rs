//! Free-form values from users and clients, validated only for length and allowed characters.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Invalid, sql_as, string_type};

string_type! {
    /// One line of user-written text. A label is never written to the server log or the audit log.
    Label
}

impl FromStr for Label {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        (text.chars().count() <= 1000 && !text.contains(char::is_control))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be one line of at most 1000 characters"))
    }
}

string_type! {
    /// User-written text that may span several lines.
    Text
}

impl FromStr for Text {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (!text.contains('\0'))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must not hold a NUL"))
    }
}

string_type! {
    /// A README.
    Markdown, str::trim_end
}

impl Markdown {
    pub const MAX_SIZE: usize = 100_000;
}

impl FromStr for Markdown {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        (text.len() <= Self::MAX_SIZE && !text.contains('\0'))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be text of at most 100 kB"))
    }
}

string_type! {
    /// Key material in a format chosen by the client. The server returns it exactly as it was sent.
    Opaque, str::as_ref
}

impl FromStr for Opaque {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (!text.trim().is_empty() && text.len() <= 16 * 1024 && !text.contains('\0'))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be text of 1 byte to 16 KiB"))
    }
}

string_type! {
    /// A short code that says why an action was taken. Unlike free text, it is safe to write to the
    /// audit log.
    ReasonCode
}

impl FromStr for ReasonCode {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=64).contains(&text.len())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.:".contains(&b)))
        .then(|| Self(text.into()))
        .ok_or_else(|| Invalid::new("must be a code of up to 64 letters, digits and _ - . :"))
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(value_type = Object)]
pub struct JsonObject(Map<String, Value>);

sql_as!(
    [] JsonObject,
    String,
    |object: &JsonObject| Value::Object(object.0.clone()).to_string(),
    |text: String| Ok(serde_json::from_str(&text)?)
);
