//! One row of the route table: a handler, and everything that is enforced or documented about it.

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::Method;
use axum::response::Response;
use axum::routing::MethodFilter;
use futures_util::future::BoxFuture;
use utoipa::openapi::path::Parameter;
use utoipa::{IntoParams, ToSchema};

use super::Web;
use super::errors::{self, ErrorFormat};
use super::openapi::{Describe, describe};
use crate::platform::audit::Action;
use crate::platform::concurrency::Priority;
use crate::platform::config::Settings;
use crate::policy::Listener;

/// The credentials that a route accepts. Any other kind is rejected before the handler runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepts {
    /// Credentials are ignored. The route is open, or its handler checks a secret itself.
    Nothing,
    /// A bearer session, or the listener's cookie.
    Session,
    SessionOrToken,
    Cookie,
    /// The listener's cookie or no credential, for pages that are available before sign-in.
    CookieOrNone,
    RegistryToken,
    /// A registry token or no credential. The policy decides what an anonymous caller may do.
    RegistryTokenOrNone,
    /// Only the viewer link's token, which is in the path.
    ViewerLink,
    /// An ATProto service token issued for this XRPC method, or a session.
    Service,
    ServiceOrNone,
    /// A session, or a gate JWT that Purser issued.
    SessionOrJwt,
    /// Any credential that the gate accepts: a session, an access token, or a JWT signed by Purser
    /// or a third party.
    Gate,
    /// Like `Gate`, but for the request that a proxy describes in its `X-Forwarded-` headers. No
    /// credential is needed if that request is for an open route.
    Forwarded,
}

/// Whether a session must have authenticated recently enough to reach the configured
/// `trust.minimum`. Every route that changes something must state this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepUp {
    /// The session must have the minimum trust score. Use this for a change that grants access,
    /// destroys data or is made as an admin.
    Required,
    /// For a route that both listeners serve: an admin must step up, but a user changing their own
    /// data need not.
    OnPrivateListener,
    /// For a routine change, a step of signing in, or an action that must work in an emergency. The
    /// route's ability may still require a recent proof, as `can::ActOnFreshProof` does.
    NotRequired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RateClass {
    SignIn,
    Registration,
    Viewer,
    Export,
    Upload,
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyKind {
    None,
    Json,
    /// JSON that contains a whole file, and has the size limit of a manifest.
    LargeJson,
    Form,
    /// A form that contains a whole file.
    LargeForm,
    Manifest,
    Blob,
    Chunk,
}

impl BodyKind {
    /// Whether the body is read fully into memory before it is used, instead of streamed.
    pub fn is_document(self) -> bool {
        matches!(self, Self::Json | Self::LargeJson | Self::Form | Self::LargeForm | Self::Manifest)
    }
}

/// An optional feature. Its routes exist only if the settings enable it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    Atproto,
    BreakGlass,
    Evidence,
    Registry,
}

impl Feature {
    pub fn is_enabled(self, settings: &Settings) -> bool {
        match self {
            Self::Atproto => settings.atproto.is_some(),
            Self::BreakGlass => settings.break_glass.is_some() && settings.evidence_enabled,
            Self::Evidence => settings.evidence_enabled,
            Self::Registry => settings.registry_enabled,
        }
    }

    /// Makes each of `routes` depend on this feature.
    pub fn routes(self, routes: impl IntoIterator<Item = Route>) -> Vec<Route> {
        routes.into_iter().map(|route| route.needs(self)).collect()
    }
}

/// How a reply's JSON wraps its value: not at all, in a named field, or as a page of a list.
#[derive(Clone, Copy)]
pub enum Shape {
    Bare,
    Named(&'static str),
    Page(&'static str),
    /// A page with a total, and a cursor in each direction.
    Listing(&'static str),
}

pub struct Spec {
    pub method: Method,
    pub path: String,
    pub summary: &'static str,
    /// Whether the route is an HTML page or a form's target. Such routes are left out of the
    /// OpenAPI document.
    pub is_page: bool,
    pub needs: Vec<Feature>,
    pub accepts: Accepts,
    pub step_up: StepUp,
    /// Whether an incident in the path is authorized by the caller's sharing grants instead of by
    /// ownership.
    pub is_for_trusted_contact: bool,
    /// The error format of the route's surface, for the OpenAPI document. The router fills it in.
    pub errors: ErrorFormat,
    /// Selects the route's concurrency limit. The router fills it in from the route's surface.
    pub priority: Priority,
    pub rate: RateClass,
    pub body: BodyKind,
    /// The action that the audit log records for this route. `None` only for routes that are open
    /// to all.
    pub action: Option<Action>,
    pub status: u16,
    pub query: Vec<Parameter>,
    pub request: Option<Describe>,
    pub reply: Option<(Shape, Describe)>,
}

pub struct Route {
    pub spec: Spec,
    pub handler: BoxedHandler,
}

/// An async function whose parameters are extractors.
pub trait Handler<T>:
    axum::handler::Handler<T, Web, Future = BoxFuture<'static, Response>>
{
}

impl<T, H: axum::handler::Handler<T, Web, Future = BoxFuture<'static, Response>>> Handler<T> for H {}

/// A handler with its type erased. Otherwise axum's routing code would be compiled again for each
/// of several hundred handlers.
#[derive(Clone)]
pub struct BoxedHandler {
    pub method: MethodFilter,
    pub(super) call: Arc<dyn Fn(Request, Web) -> BoxFuture<'static, Response> + Send + Sync>,
}

impl BoxedHandler {
    fn new<T>(method: MethodFilter, handler: impl Handler<T>) -> Self {
        Self { method, call: Arc::new(move |request, web| handler.clone().call(request, web)) }
    }
}

impl Spec {
    pub fn requires_step_up(&self, listener: Listener) -> bool {
        match self.step_up {
            StepUp::Required => true,
            StepUp::OnPrivateListener => listener == Listener::Private,
            StepUp::NotRequired => false,
        }
    }

    pub fn is_enabled(&self, settings: &Settings) -> bool {
        self.needs.iter().all(|feature| feature.is_enabled(settings))
    }
}

/// Whether `path` is `prefix` or a path below it.
pub fn is_under(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

macro_rules! reading_routes {
    ($($name:ident => $method:ident;)*) => {$(
        pub fn $name<T>(path: impl Into<String>, handler: impl Handler<T>) -> Self {
            let handler = BoxedHandler::new(MethodFilter::$method, handler);
            Self::new(Method::$method, path.into(), handler, StepUp::NotRequired)
        }
    )*};
}

macro_rules! changing_routes {
    ($($name:ident => $method:ident;)*) => {$(
        pub fn $name<T>(path: impl Into<String>, handler: impl Handler<T>, step_up: StepUp) -> Self {
            let handler = BoxedHandler::new(MethodFilter::$method, handler);
            Self::new(Method::$method, path.into(), handler, step_up)
        }
    )*};
}

impl Route {
    reading_routes! {
        get => GET;
        head => HEAD;
    }

    changing_routes! {
        post => POST;
        put => PUT;
        patch => PATCH;
        delete => DELETE;
    }

    pub fn page<T>(path: impl Into<String>, handler: impl Handler<T>) -> Self {
        Self::get(path, handler).into_page()
    }

    /// Declares the target of a page's form. The guard checks the form's CSRF token.
    pub fn submit<T>(path: impl Into<String>, handler: impl Handler<T>, step_up: StepUp) -> Self {
        Self::post(path, handler, step_up).into_page().body(BodyKind::Form).status(303)
    }

    /// By default, a route accepts only a session and takes no body.
    fn new(method: Method, path: String, handler: BoxedHandler, step_up: StepUp) -> Self {
        let spec = Spec {
            rate: if method.is_safe() { RateClass::Read } else { RateClass::Write },
            status: if method == Method::DELETE { 204 } else { 200 },
            method,
            path,
            summary: "",
            is_page: false,
            needs: Vec::new(),
            accepts: Accepts::Session,
            step_up,
            is_for_trusted_contact: false,
            errors: errors::API,
            priority: Priority::Urgent,
            body: BodyKind::None,
            action: None,
            query: Vec::new(),
            request: None,
            reply: None,
        };
        Self { spec, handler }
    }

    fn into_page(self) -> Self {
        self.accepts(Accepts::Cookie).with(|spec| spec.is_page = true)
    }

    fn with(mut self, change: impl FnOnce(&mut Spec)) -> Self {
        change(&mut self.spec);
        self
    }

    /// Lets `intercept` answer a request in place of the handler, or give the request back.
    pub fn intercepted<Intercepting>(
        mut self,
        intercept: impl Fn(Request, Web) -> Intercepting + Send + Sync + 'static,
    ) -> Self
    where
        Intercepting: Future<Output = ControlFlow<Response, Request>> + Send + 'static,
    {
        let handler = self.handler.call;
        self.handler.call = Arc::new(move |request, web| {
            let (intercepting, handler) = (intercept(request, web.clone()), handler.clone());
            Box::pin(async move {
                match intercepting.await {
                    ControlFlow::Break(response) => response,
                    ControlFlow::Continue(request) => handler(request, web).await,
                }
            })
        });
        self
    }

    /// Sets the audit action and the OpenAPI summary.
    pub fn does(self, action: Action, summary: &'static str) -> Self {
        self.with(|spec| (spec.action, spec.summary) = (Some(action), summary))
    }

    /// Sets the OpenAPI summary of a route that needs no credential and has no audit action.
    pub fn open_to_all(self, summary: &'static str) -> Self {
        self.with(|spec| (spec.accepts, spec.summary) = (Accepts::Nothing, summary))
    }

    /// Makes the route exist only while `feature` is enabled.
    pub fn needs(self, feature: Feature) -> Self {
        self.with(|spec| spec.needs.push(feature))
    }

    pub fn accepts(self, accepts: Accepts) -> Self {
        self.with(|spec| spec.accepts = accepts)
    }

    /// Lets an access token call the route too. The policy then checks the token's scopes.
    pub fn or_token(self) -> Self {
        self.accepts(Accepts::SessionOrToken)
    }

    pub fn for_trusted_contact(self) -> Self {
        self.with(|spec| spec.is_for_trusted_contact = true)
    }

    pub fn rate(self, rate: RateClass) -> Self {
        self.with(|spec| spec.rate = rate)
    }

    pub fn status(self, status: u16) -> Self {
        self.with(|spec| spec.status = status)
    }

    pub fn query<T: IntoParams>(self) -> Self {
        self.with(|spec| spec.query.extend(T::into_params(|| None)))
    }

    pub fn body(self, body: BodyKind) -> Self {
        self.with(|spec| spec.body = body)
    }

    pub fn json<T: ToSchema>(self) -> Self {
        self.body(BodyKind::Json).with(|spec| spec.request = Some(describe::<T>))
    }

    pub fn form<T: ToSchema>(self) -> Self {
        self.body(BodyKind::Form).with(|spec| spec.request = Some(describe::<T>))
    }

    pub fn multipart<T: ToSchema>(self) -> Self {
        self.body(BodyKind::Chunk).with(|spec| spec.request = Some(describe::<T>))
    }

    pub fn reply<T: ToSchema>(self) -> Self {
        self.with(|spec| spec.reply = Some((Shape::Bare, describe::<T>)))
    }

    /// The reply is `{"<name>": T}`.
    pub fn reply_named<T: ToSchema>(self, name: &'static str) -> Self {
        self.with(|spec| spec.reply = Some((Shape::Named(name), describe::<T>)))
    }

    /// The reply is a page of `T`, selected with the `limit` and `cursor` query parameters.
    pub fn reply_page<T: ToSchema>(self, plural: &'static str) -> Self {
        self.paged::<T>(Shape::Page(plural))
    }

    pub fn reply_listing<T: ToSchema>(self, plural: &'static str) -> Self {
        self.paged::<T>(Shape::Listing(plural))
    }

    fn paged<T: ToSchema>(self, shape: Shape) -> Self {
        self.query::<crate::types::PageRequest>()
            .with(|spec| spec.reply = Some((shape, describe::<T>)))
    }
}
