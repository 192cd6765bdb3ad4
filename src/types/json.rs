//! Parses JSON, with errors that name the invalid field but never echo the submitted value.

use std::fmt::Display;

use secrecy::{ExposeSecret, SecretString};
use serde::Serializer;
use serde::de::DeserializeOwned;
use serde_path_to_error::Path;

use super::Invalid;

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    // Require an object, because serde would also accept a struct written as an array.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid::new("expected a JSON object"));
    }
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| describe(error.path(), error.inner()))?;
    reader.end().map_err(|error| Invalid::new(error.to_string()))?;
    Ok(value)
}

/// Converts a serde error to a message that names the field. Removes the offending value, which
/// serde quotes and which could be a password.
pub fn describe(path: &Path, error: &impl Display) -> Invalid {
    let text = error.to_string();
    let quotes_a_value = text.starts_with("invalid type") || text.starts_with("invalid value");
    let problem = match text.rsplit_once(", expected ") {
        Some((_, expected)) if quotes_a_value => format!("expected {expected}"),
        _ => text,
    };
    match path.iter().next() {
        Some(_) if !problem.starts_with("unknown field") => {
            Invalid::new(format!("{path}: {problem}"))
        }
        _ => Invalid::new(problem),
    }
}

/// A `serialize_with` function that writes a secret in plain text. Use it only for a secret that is
/// shown to its owner once, or is about to be encrypted.
pub fn reveal<S: Serializer>(secret: &SecretString, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(secret.expose_secret())
}
