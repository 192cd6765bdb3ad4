//! Accounts, sign-in, second factors and sessions.

mod accounts;
mod bootstrap;
mod cookies;
mod device_flow;
mod devices;
mod factors;
mod forgotten_password;
mod invitations;
mod passkeys;
mod phrases;
pub mod registration;
mod revocation;
mod second_factor;
mod sign_in;
mod trust;
