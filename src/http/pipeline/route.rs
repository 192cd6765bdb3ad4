//! One row of the route table: a handler, and everything that is enforced or documented about it.

use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, MethodRouter, on};
use utoipa::openapi::path::Parameter;
use utoipa::{IntoParams, ToSchema};

use super::openapi::{Describe, describe};
use crate::http::Web;
use crate::platform::audit::Action;
use crate::policy::Listener;

/// The credentials that a route takes. Any other kind is refused before the handler runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepts {
    /// None is looked at: the route is open, or checks a secret of its own.
    Nothing,
    /// A bearer session, or the listener's cookie.
    Session,
    SessionOrToken,
    Cookie,
    /// A page that is there for people who have yet to sign in.
    CookieOrNone,
    RegistryToken,
    /// A registry JWT, or no credential at all, as far as the policy then allows.
    RegistryTokenOrNone,
    /// The token in the path, and nothing else.
    ViewerLink,
    /// An ATProto service token for this very method, or a session.
    Service,
    ServiceOrNone,
    /// A session, or a JWT that one was given.
    SessionOrJwt,
    /// Anything that the gate takes: also an access token, and a JWT that another has signed.
    Gate,
    /// The same, for the request that a proxy describes. On an open route none is needed.
    Forwarded,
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
    Form,
    Manifest,
    Blob,
    Chunk,
}

impl BodyKind {
    /// Whether it is read whole before anything is done with it.
    pub fn is_document(self) -> bool {
        matches!(self, Self::Json | Self::Form | Self::Manifest)
    }
}

/// What the settings can leave off, and its routes with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    Atproto,
    BreakGlass,
}

/// How a reply's JSON holds its schema.
#[derive(Clone, Copy)]
pub enum Shape {
    Bare,
    Named(&'static str),
    Page(&'static str),
}

pub struct Spec {
    pub method: Method,
    pub path: String,
    pub summary: &'static str,
    /// Pages and their forms are for people, and no part of the API.
    pub is_page: bool,
    pub needs: Option<Feature>,
    pub accepts: Accepts,
    pub rate: RateClass,
    pub body: BodyKind,
    /// What the audit log calls a request to it. Only a route that nobody is refused has none.
    pub action: Option<Action>,
    pub status: u16,
    pub query: Vec<Parameter>,
    pub request: Option<Describe>,
    pub reply: Option<(Shape, Describe)>,
}

pub struct Route {
    pub spec: Spec,
    pub handler: MethodRouter<Web>,
}

macro_rules! constructors {
    ($($name:ident => $method:ident, $rate:ident, $status:literal;)*) => {$(
        pub fn $name<T: 'static>(path: impl Into<String>, handler: impl Handler<T, Web>) -> Self {
            let handler = on(MethodFilter::$method, handler);
            Self::new(Method::$method, path.into(), RateClass::$rate, $status, handler)
        }
    )*};
}

impl Spec {
    /// Whether it takes a session's minimum of trust. Changing a factor does by the policy itself.
    pub fn is_sensitive(&self, listener: Listener) -> bool {
        use Action::*;
        match self.action.filter(|_| !self.method.is_safe()) {
            Some(TokenCreate | IncidentDelete | HoldUpdate | RecordPut | RecordDelete) => true,
            Some(CrewAdd | CrewRemove | BarredAdd | BarredRemove) => true,
            Some(EscalationCancel | DefaultSet | DefaultRemove | EscrowAdd) => true,
            // Only the API's comes with a refresh token.
            Some(JwtCreate) => !self.is_page,
            Some(SignIn | SignOut | FactorChallenge | FactorVerify | PasswordChange) => false,
            Some(PolicyExplain | AuditVerify) | None => false,
            Some(_) => listener == Listener::Private,
        }
    }
}

impl Route {
    constructors! {
        get => GET, Read, 200;
        head => HEAD, Read, 200;
        post => POST, Write, 200;
        put => PUT, Write, 200;
        patch => PATCH, Write, 200;
        delete => DELETE, Write, 204;
    }

    pub fn page<T: 'static>(path: impl Into<String>, handler: impl Handler<T, Web>) -> Self {
        Self::get(path, handler).accepts(Accepts::Cookie).with(|spec| spec.is_page = true)
    }

    /// Where a page's form is sent. The guard checks its CSRF token.
    pub fn submit<T: 'static>(path: impl Into<String>, handler: impl Handler<T, Web>) -> Self {
        let route = Self::post(path, handler).accepts(Accepts::Cookie).body(BodyKind::Form);
        route.status(303).with(|spec| spec.is_page = true)
    }

    /// Until it says otherwise, a route takes only a session and no body.
    fn new(
        method: Method,
        path: String,
        rate: RateClass,
        status: u16,
        handler: MethodRouter<Web>,
    ) -> Self {
        let spec = Spec {
            method,
            path,
            summary: "",
            is_page: false,
            needs: None,
            accepts: Accepts::Session,
            rate,
            body: BodyKind::None,
            action: None,
            status,
            query: Vec::new(),
            request: None,
            reply: None,
        };
        Self { spec, handler }
    }

    fn with(mut self, change: impl FnOnce(&mut Spec)) -> Self {
        change(&mut self.spec);
        self
    }

    pub fn does(self, action: Action, summary: &'static str) -> Self {
        self.with(|spec| (spec.action, spec.summary) = (Some(action), summary))
    }

    pub fn open_to_all(self, summary: &'static str) -> Self {
        self.with(|spec| (spec.accepts, spec.summary) = (Accepts::Nothing, summary))
    }

    /// Without `atproto.enabled`, there is no such route.
    pub fn needs_atproto(self) -> Self {
        self.with(|spec| spec.needs = Some(Feature::Atproto))
    }

    pub fn needs_break_glass(self) -> Self {
        self.with(|spec| spec.needs = Some(Feature::BreakGlass))
    }

    pub fn accepts(self, accepts: Accepts) -> Self {
        self.with(|spec| spec.accepts = accepts)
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

    /// The reply is a page of `T`, asked for with `limit` and `cursor`.
    pub fn reply_page<T: ToSchema>(self, plural: &'static str) -> Self {
        self.query::<crate::types::PageRequest>()
            .with(|spec| spec.reply = Some((Shape::Page(plural), describe::<T>)))
    }
}
