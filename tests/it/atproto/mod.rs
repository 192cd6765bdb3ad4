//! ATProto sign-in, records and XRPC.

mod deposits;
mod did_sign_in;
mod handles;
pub mod hold_repo;
mod publishing;
mod reference_pds;
