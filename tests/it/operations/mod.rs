//! Running a server: commands, backups, jobs, TLS and failures.

mod audit;
mod backups;
mod commands;
mod crashes;
mod deploy_examples;
mod fixtures;
mod jobs;
mod mail;
mod outbound;
mod overload;
mod reports;
mod secrets;
mod serve;
mod tls;
