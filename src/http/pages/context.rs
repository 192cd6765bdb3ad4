//! The data that every page's layout and forms need: the caller, the current path, the CSRF token,
//! and the result of the last form submission.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect};

use super::fields::BACK;
use super::markdown::is_safe_link;
use super::navigation::{self, Audience, Tab};
use super::typed_form::TypedForm;
use super::wording;
use crate::error::{Error, Result};
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::csrf;
use crate::http::pipeline::extract::caller;
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::peer::Client;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::is_under;
use crate::platform::config::{GateSettings, Origin};
use crate::policy::{Actor, Listener, Trust, Visibility};
use crate::types::{Cursor, EmailAddress, Expiry, Timestamp, random};

pub struct PageContext {
    web: Web,
    pub jar: Jar,
    pub actor: Actor,
    pub csrf_token: String,
    /// Differs for each rendering, so that a repeated submission can be told from a new one.
    pub form_id: String,
    /// The page's path and query. For a form submission, this is the page that contains the form.
    pub here: String,
    pub audience: Audience,
    pub tabs: Vec<Tab>,
    pub notice: Option<String>,
    pub typed: Option<TypedForm>,
    /// The origin that registry clients should use to reach the public listener.
    pub registry: Origin,
    pub now: Timestamp,
    query: Fields,
}

impl FromRequestParts<Web> for PageContext {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let caller = caller(&parts.extensions)?;
        Self::new(web, parts, caller.actor.clone(), caller.form.as_deref()).await
    }
}

impl PageContext {
    pub async fn new(
        web: &Web,
        parts: &Parts,
        actor: Actor,
        form: Option<&Fields>,
    ) -> Result<Self> {
        let (jar, listener, settings) = (Jar::of(web, parts), web.listener(), web.settings());
        let here = match parts.method.is_safe() {
            true => parts.uri.path_and_query().map(|whole| whole.as_str()),
            false => form.and_then(|fields| fields.get(BACK)),
        };
        let here = here.filter(|path| is_safe_redirect(listener, path)).unwrap_or(root(listener));
        let (path, query) = here.split_once('?').unwrap_or((here, ""));
        let csrf_cookie =
            if actor.principal().is_some() { Cookie::Session } else { Cookie::Visitor };
        let client = parts.extensions.get::<Client>().filter(|_| listener == Listener::Public);
        let (notice, audience) = (jar.notice(web), Audience::of(web, &actor).await?);
        let typed = match parts.extensions.get::<TypedForm>() {
            Some(rejected) => Some(rejected.clone()),
            None if parts.method.is_safe() => TypedForm::restore(web, &jar, &actor, here).await?,
            None => None,
        };
        Ok(Self {
            web: web.clone(),
            csrf_token: csrf::token(web, &jar, csrf_cookie).unwrap_or_default(),
            tabs: navigation::tabs(web, &actor, &audience, path),
            audience,
            here: here.to_owned(),
            query: Fields::parse(query.as_bytes()),
            typed,
            form_id: random::text::<10>(),
            registry: (client.and_then(|it| it.origin(settings)))
                .unwrap_or_else(|| settings.public_origin()),
            now: web.now(),
            notice: notice.filter(|_| parts.method.is_safe()),
            jar,
            actor,
        })
    }

    pub fn is_dashboard(&self) -> bool {
        self.web.listener() == Listener::Private
    }

    pub fn root(&self) -> &'static str {
        root(self.web.listener())
    }

    pub fn assets(&self) -> &'static str {
        if self.is_dashboard() { "/admin/static" } else { "/static" }
    }

    pub fn can_mail(&self) -> bool {
        self.web.settings().mail.is_some()
    }

    pub fn has_evidence(&self) -> bool {
        self.web.settings().evidence_enabled
    }

    pub fn has_registry(&self) -> bool {
        self.web.settings().registry_enabled
    }

    /// Whether signing in on this page can also unlock the account's key.
    pub fn has_keys(&self) -> bool {
        self.has_evidence() && !self.is_dashboard()
    }

    /// Empty for someone who is not signed in.
    pub fn username(&self) -> &str {
        self.actor.principal().map_or("", |principal| &principal.username)
    }

    /// The ID under which the browser stores this account's encryption keys. Empty when signed out.
    pub fn account_id(&self) -> &str {
        self.actor.account_id().map_or("", |id| id)
    }

    pub fn gate(&self) -> &GateSettings {
        &self.web.settings().gate
    }

    pub fn trust(&self) -> Option<Trust> {
        self.actor.assurance().map(|it| it.trust(self.now))
    }

    pub fn has_atproto(&self) -> bool {
        self.web.settings().atproto.is_some()
    }

    /// The caller's display name and preferred namespace: the ATProto handle, or else the username.
    pub fn own_name(&self) -> &str {
        let handle = self.actor.principal().and_then(|principal| principal.handle.as_deref());
        handle.filter(|_| self.has_atproto()).unwrap_or(self.username())
    }

    pub fn server_name(&self) -> &str {
        &self.web.settings().display_name
    }

    /// The operator's contact, and a link to it if it is an email address or a web address.
    pub fn operator_contact(&self) -> Option<(&str, Option<String>)> {
        let contact = self.web.settings().operator_contact.as_deref()?;
        let link = match contact.parse::<EmailAddress>() {
            Ok(address) => Some(format!("mailto:{address}")),
            Err(_) => Some(contact.to_owned()).filter(|it| is_safe_link(it)),
        };
        Some((contact, link))
    }

    pub fn was_rejected(&self) -> bool {
        self.typed.as_ref().is_some_and(|form| form.problem.is_some())
    }

    /// Whether the form at `path`, which is relative to the root, is the one that was typed in.
    pub fn is_typed_form(&self, path: &str) -> bool {
        self.typed.as_ref().is_some_and(|form| form.action.strip_prefix(self.root()) == Some(path))
    }

    /// Returns what was typed in a field, even if that is nothing. Otherwise returns the query's value, or
    /// else `saved`.
    pub fn value_or<'a>(&'a self, name: &str, saved: &'a str) -> &'a str {
        match self.typed_with(name) {
            Some(fields) => fields.get(name).unwrap_or_default(),
            None => self.query.get(name).unwrap_or(saved),
        }
    }

    pub fn value(&self, name: &str) -> &str {
        self.value_or(name, "")
    }

    pub fn is_chosen(&self, name: &str, option: &str, default: &str) -> bool {
        option == self.value_or(name, default)
    }

    /// Whether one of a group of checkboxes is checked. The form needs a blank hidden field of the same name,
    /// because a browser sends nothing for a group that has no check.
    pub fn is_checked(&self, name: &str, value: &str, saved: bool) -> bool {
        self.typed_with(name).map_or(saved, |fields| fields.all(name).any(|it| it == value))
    }

    pub fn was_typed(&self, name: &str) -> bool {
        self.typed_with(name).is_some()
    }

    fn typed_with(&self, name: &str) -> Option<&Fields> {
        self.typed.as_ref().map(|form| &form.fields).filter(|fields| fields.mentions(name))
    }

    /// Names a visibility by its effect on this server.
    pub fn visibility(&self, visibility: &Visibility) -> &'static str {
        wording::visibility(*visibility, self.audience.registry_is_public)
    }

    /// Returns the address of a repository's page. Append a tag or a digest for an image's page.
    pub fn repository_url(&self, name: &str) -> String {
        format!("{}/r/{name}", if self.is_dashboard() { self.root() } else { "" })
    }

    /// The query string without the pagination cursor.
    pub fn filters(&self) -> String {
        self.query.without(|name| name == "cursor").encode()
    }

    /// Returns this page's URL with a different pagination cursor.
    pub fn at_cursor(&self, cursor: Option<&Cursor>) -> String {
        let path = self.here.split('?').next().unwrap_or_default();
        let cursor = cursor.map(|cursor| format!("&cursor={cursor}")).unwrap_or_default();
        format!("{path}?{}{cursor}", self.filters())
    }

    /// The page to go to after authenticating: the `next` parameter if it is a safe redirect
    /// target, or else the root.
    pub fn next(&self) -> &str {
        let next =
            self.query.get("next").filter(|path| is_safe_redirect(self.web.listener(), path));
        next.unwrap_or(self.root())
    }

    /// Returns the URL of `page`, which is relative to the root, with a `next` parameter.
    pub fn url_returning_to(&self, page: &str, next: &str) -> String {
        let next: String = form_urlencoded::byte_serialize(next.as_bytes()).collect();
        format!("{}{page}?next={next}", self.root())
    }

    /// Formats a time relative to the present, such as "3 days ago" or "in 5 minutes".
    pub fn relative(&self, millis: i64) -> String {
        let at = Timestamp::from_millis(millis);
        // Add 0.1%, so that a 30-day expiry does not show as 29 days just after it is set.
        let ahead = self.now.until(at).mul_f64(1.001);
        match (at.until(self.now), ahead) {
            (past, _) if past.as_secs() >= 60 => format!("{} ago", humanize::span(past)),
            (_, ahead) if ahead.as_secs() >= 1 => format!("in {}", humanize::span(ahead)),
            _ => "just now".to_owned(),
        }
    }

    pub fn lifetime(&self, expiry: Expiry) -> String {
        let expires = |at: Timestamp| format!("expires {}", self.relative(at.millis()));
        expiry.expires_at.map_or("never expires".to_owned(), expires)
    }

    /// Redirects to the page that contains the form, and shows `notice` there.
    pub fn done(&self, notice: impl AsRef<str>) -> Reply {
        self.done_at(&self.here, notice)
    }

    /// Redirects to `path`, and shows `notice` there.
    pub fn done_at(&self, path: &str, notice: impl AsRef<str>) -> Reply {
        let mut response = Redirect::to(path).into_response();
        self.jar.set_notice(&self.web, &mut response, notice.as_ref())?;
        Ok(response)
    }
}

pub fn root(listener: Listener) -> &'static str {
    match listener {
        Listener::Public => "/account",
        Listener::Private => "/admin",
    }
}

/// Whether `path` is outside the prefixes that the listener reserves for other surfaces.
pub fn is_page_path(listener: Listener, path: &str) -> bool {
    let reserved: &[_] = match listener {
        Listener::Public => &["/v1", "/v2", "/auth/token", "/xrpc", "/i"],
        Listener::Private => &["/admin/api", "/admin/health", "/admin/metrics"],
    };
    !reserved.iter().any(|prefix| is_under(path, prefix))
}

/// Whether a redirect to `target` stays on this listener's pages. This prevents open redirects.
fn is_safe_redirect(listener: Listener, target: &str) -> bool {
    let path = target.split('?').next().unwrap_or_default();
    target.bytes().all(|b| b.is_ascii_graphic())
        && path.starts_with('/')
        && !path.contains("//")
        && !path.contains("/.")
        && path.bytes().all(|b| b.is_ascii_alphanumeric() || b"/_-.:@".contains(&b))
        && is_page_path(listener, path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_leads_only_to_a_page_of_this_listener() {
        assert!(is_safe_redirect(Listener::Public, "/account/device?user_code=BCDF-GHJK"));
        assert!(is_safe_redirect(Listener::Public, "/r/alice.test/app:v1.2"));
        for target in [
            "https://example.com",
            "//example.com",
            "/\\example.com",
            "/\t/example.com",
            "/account/../v1/account",
            "/account/%2e%2e//example.com",
            "/account?\r\nSet-Cookie:",
            "/v2/app/blobs/x",
            "account",
        ] {
            assert!(!is_safe_redirect(Listener::Public, target), "{target:?}");
        }
    }
}
