//! What was typed in a form that has not taken effect, so that its page can show it again: after an error,
//! or after a step-up.

use axum::response::Response;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::{Web, csrf};
use crate::policy::Actor;
use crate::types::{Algorithm, Digest};

#[derive(Clone, Serialize, Deserialize)]
pub struct TypedForm {
    /// The path that the form posts to.
    pub action: String,
    pub fields: Fields,
    /// Why the form was rejected. `None` if it only waited for a step-up.
    pub problem: Option<String>,
}

impl TypedForm {
    /// Keeps the form, without its secrets, until the browser returns to `page`.
    pub async fn save(
        mut self,
        web: &Web,
        jar: &Jar,
        actor: &Actor,
        page: &str,
        response: &mut Response,
    ) -> Result<()> {
        let is_secret = |name: &str| {
            name.contains("password") || ["code", "credential", csrf::FIELD].contains(&name)
        };
        self.fields = self.fields.without(is_secret);
        web.identity.save_draft(&web.permit_on_own_account(actor)?, &self).await?;
        jar.set(response, Cookie::Draft, &marker(page));
        Ok(())
    }

    pub async fn restore(web: &Web, jar: &Jar, actor: &Actor, page: &str) -> Result<Option<Self>> {
        match web.permit_on_own_account(actor) {
            Ok(permit) if Self::is_saved_for(jar, page) => web.identity.draft(&permit).await,
            _ => Ok(None),
        }
    }

    pub fn is_saved_for(jar: &Jar, page: &str) -> bool {
        jar.get(Cookie::Draft).is_some_and(|it| it == marker(page))
    }
}

/// A page's address can have characters that a cookie cannot.
fn marker(page: &str) -> String {
    Digest::of(Algorithm::Sha256, page.as_bytes()).hex().to_owned()
}
