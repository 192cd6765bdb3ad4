//! The infrastructure that every service uses.

pub mod audit;
pub mod blobs;
pub mod clock;
pub mod concurrency;
pub mod config;
pub mod context;
pub mod disk_reserve;
pub mod events;
pub mod files;
pub mod health;
pub mod jobs;
pub mod jose;
pub mod keys;
pub mod mail;
pub mod metrics;
pub mod net;
pub mod store;
