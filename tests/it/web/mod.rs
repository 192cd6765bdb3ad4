//! The pages, and input handling across all routes.

mod audiences;
mod bad_input;
mod dashboard;
pub mod in_chromium;
mod portal;
mod schemathesis;
