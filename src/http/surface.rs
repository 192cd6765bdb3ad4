//! Works out which surface a request is for, and so which error format it gets.

use super::pipeline::errors::{self, ErrorFormat};
use super::pipeline::route::is_under;
use super::v1::devices;
use super::{gate, oci, pages, viewer, xrpc};
use crate::platform::concurrency::Priority;
use crate::policy::Listener;
use crate::services::gate::PdsProxy;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Surface {
    Api,
    Oci,
    OAuth,
    Xrpc,
    Gate,
    Viewer,
    /// The portal or the dashboard.
    Pages,
}

impl Surface {
    /// Decides by the path and the `Accept` header instead of by the route, so that a request which
    /// matches no route still gets the error format that its client expects.
    pub fn of(listener: Listener, path: &str, accept: &str) -> Self {
        let under = |prefix| is_under(path, prefix);
        let (is_public, is_browser) = (listener == Listener::Public, accept.contains("text/html"));
        let is_always_a_page = under(pages::root(listener)) || is_public && under("/auth/oauth");
        match path {
            _ if is_public && (under("/v2") || under("/auth/token")) => Self::Oci,
            gate::CHECK if is_public => Self::Gate,
            devices::CODE | devices::TOKEN | PdsProxy::SIGN_IN if is_public => Self::OAuth,
            _ if is_public && under("/xrpc") => Self::Xrpc,
            _ if is_public && under("/i") && is_browser => Self::Viewer,
            // A page's script asks for JSON errors.
            _ if accept == "application/json" => Self::Api,
            _ if (is_browser || is_always_a_page) && pages::is_page_path(listener, path) => {
                Self::Pages
            }
            _ => Self::Api,
        }
    }

    /// Registry traffic is bulk work, so that it cannot use the request slots that a revocation or a
    /// check-in needs.
    pub fn priority(self) -> Priority {
        if matches!(self, Self::Oci | Self::Xrpc) { Priority::Bulk } else { Priority::Urgent }
    }

    pub fn error_format(self) -> ErrorFormat {
        match self {
            Self::Api => errors::API,
            // `pages::serve` renders a page's errors as HTML. JSON is the fallback if that fails too.
            Self::Pages => ErrorFormat { schema: None, has_bearer_challenge: false, ..errors::API },
            Self::OAuth => errors::OAUTH,
            Self::Oci => oci::ERRORS,
            Self::Xrpc => xrpc::ERRORS,
            Self::Gate => gate::ERRORS,
            Self::Viewer => viewer::ERRORS,
        }
    }
}
