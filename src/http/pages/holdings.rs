//! The page that lists one person's access. A removal leads here if any access remains.

use askama::Template;
use axum::extract::State;

use super::{Form, PageContext, Search, wording};

use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::access::{Holdings, SourceKind, Whose};

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/access"), page)
            .does(Action::AccessList, "List someone's access"),
        Route::submit(format!("{root}/access/revoke"), revoke_all, StepUp::Required)
            .does(Action::AccessRevoke, "Remove all of someone's access")
            .confirms(
                "Remove all of this access",
                "Every record that you may remove is deleted. To give the access back, you would add each one again.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "pages/holdings.html")]
struct HoldingsPage {
    context: PageContext,
    holdings: Holdings,
}

/// Ends a form that removed one of a person's records. `notice` says what was removed.
pub(super) async fn after_removal(
    web: &Web,
    context: &PageContext,
    whose: Whose,
    notice: String,
) -> Reply {
    // Take a new permit, because callers who removed themselves have lost rights.
    let browse = web.hold.authorize_on_hold(&context.actor, web.listener()).await?;
    let everywhere = Whose { who: whose.who.clone(), namespace: None };
    let (Whose { who, namespace }, remaining) =
        match web.access.holdings(&browse, &everywhere).await {
            Err(error) if error.denial().is_some() => {
                let remaining = web.access.holdings(&browse, &whose).await;
                (whose, remaining)
            }
            remaining => (everywhere, remaining),
        };
    let is_self = context.actor.principal().is_some_and(|it| *it.username == who.to_string());
    match remaining {
        Err(error) if error.denial().is_some() => context.done_at(context.root(), notice),
        Err(error) => Err(error),
        // The page that the form was on may now be closed to the caller.
        Ok(holdings) if holdings.sources.is_empty() && is_self => {
            context.done_at(context.root(), notice)
        }
        Ok(holdings) if holdings.sources.is_empty() => context.done(notice),
        Ok(_) => {
            let query = [
                ("who", who.to_string()),
                ("namespace", namespace.as_deref().unwrap_or_default().into()),
            ];
            let query =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
            context.done_at(
                &format!("{}/access?{query}", context.root()),
                format!("{notice} Other access remains."),
            )
        }
    }
}

async fn page(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Search(whose): Search<Whose>,
) -> Reply {
    render(&HoldingsPage { holdings: web.access.holdings(&browse, &whose).await?, context })
}

async fn revoke_all(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Form(whose): Form<Whose>,
) -> Reply {
    web.access.revoke_all(&browse, &whose).await?;
    after_removal(&web, &context, whose, "The records were removed.".into()).await
}
