//! The product's rules. Each service has its own tables and SQL, and knows nothing of HTTP.

pub mod evidence;
pub mod gate;
pub mod hold;
pub mod hold_repo;
pub mod identity;
pub mod maintenance;
pub mod pds_client;
pub mod registry;
pub mod reports;
pub mod sharing;
