//! Running a server: commands, backups, jobs, TLS and failures.

mod audit;
mod backups;
mod clock;
mod commands;
mod crashes;
mod deploy_examples;
mod fixtures;
mod full_disk;
mod health;
mod jobs;
mod mail;
mod misread_input;
mod outbound;
mod overload;
mod query_plans;
mod reports;
mod secrets;
mod serve;
mod tls;
