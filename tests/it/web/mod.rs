//! The pages, and input handling across all routes.

mod audiences;
mod bad_input;
mod dashboard;
mod forms;
mod images;
pub mod in_chromium;
mod portal;
mod schemathesis;
