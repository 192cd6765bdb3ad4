//! Parsers for the formats of the OCI Distribution and Image specifications.

pub mod manifest;
pub mod path;
pub mod ranges;
