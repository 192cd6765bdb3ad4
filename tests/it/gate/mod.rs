//! Forward authentication, JWTs and the middleware.

mod forward_auth;
mod guarded_pds;
mod jwts;
mod middleware;
mod proxies;
mod roles;
