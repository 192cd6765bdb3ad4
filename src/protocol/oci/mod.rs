//! Parsers for the formats of the OCI Distribution and Image specifications.

pub mod bounded;
pub mod config;
pub mod cosign;
pub mod documents;
pub mod manifest;
pub mod outline;
pub mod path;
pub mod ranges;
