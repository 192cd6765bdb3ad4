//! The HTTP server. It has two listeners: a public one for users, and a private one for admins.
//!
//! # Terms
//!
//! - **Surface**: a group of routes with one audience and one error format. `v1`, `admin`, `oci`,
//!   `xrpc` and `gate` are for programs. `portal`, `dashboard` and `viewer` are for people, and
//!   `pages` has the pages that the portal and the dashboard share.
//! - **Route**: one row of the route table. It has a handler and a **spec**, which states the
//!   accepted credentials, rate class, body type, audit action and step-up requirement. The routers,
//!   the OpenAPI documents and the route walk test are all generated from the table.
//! - **Pipeline**: the code that enforces a route's spec, and the extractors that handlers use. It
//!   imports no surface, so a new surface needs no change there.
//! - **Guard**: the pipeline's entry point, which wraps every handler.
//! - **Edge**: the steps that apply to every request, even one that matches no route.
//! - **[`Web`](pipeline::Web)**: a handler's access to the services and settings. It gives no access
//!   to the database or the keys.
//!
//! # Example: `DELETE /v1/hold/crew/{crew_id}`
//!
//! ```ignore
//! Route::delete("/v1/hold/crew/{crew_id}", remove_crew, StepUp::Required)
//!     .does(Action::CrewRemove, "Remove a crew record")
//!
//! async fn remove_crew(
//!     State(web): State<Web>,
//!     permit: Permit<can::ManageHold>,
//!     Path(id): Path<CrewId>,
//! ) -> Reply {
//!     web.hold.remove_crew(&permit, &id).await?;
//!     no_content()
//! }
//! ```
//!
//! 1. `server` accepts the connection, within the connection limit.
//! 2. `edge` gives the request an ID, works out the client's address, and passes it to the router.
//! 3. The guard authenticates the caller, applies the rate and concurrency limits, checks the CSRF
//!    token if a cookie was used, and checks that the session is recent enough for step-up.
//! 4. Extracting the `Permit` loads the facts and runs the policy. If the policy denies, the guard
//!    writes the denial to the audit log as `crew.remove`, and the handler never runs.
//! 5. The handler calls one service, which commits the change together with its audit entry.
//! 6. `edge` renders any error in the surface's format, adds security headers, and logs the request.

mod admin;
mod dashboard;
mod downloads;
mod edge;
pub mod gate;
mod in_process;
pub mod oci;
mod pages;
pub mod pipeline;
mod portal;
pub mod router;
mod server;
mod surface;
mod v1;
mod viewer;
mod xrpc;

pub use self::in_process::InProcess;
pub use self::server::Listeners;
