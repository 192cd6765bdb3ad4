//! Pages for listing and creating accounts.

use askama::Template;
use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;

use crate::error::Error;
use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, Paging, Search, ShownOnce};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::ByPrefix;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, Role, can};
use crate::services::identity::{
    Account, AccountState, Invited, NewAccount, NewInvitation, SetupState,
};
use crate::types::{EmailAddress, Page, Username, text_enum};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/accounts", list).does(Action::AccountList, "List accounts"),
        Route::page("/admin/accounts/new", async |_: Permit<can::ManageAccounts>, context| {
            render(&NewPage { context })
        })
        .does(Action::AccountCreate, "Add an account"),
        Route::submit("/admin/accounts", create, StepUp::Required)
            .does(Action::AccountCreate, "Add an account"),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/accounts.html")]
struct ListPage {
    context: PageContext,
    accounts: Page<Account>,
}

#[derive(Template)]
#[template(path = "dashboard/new_account.html")]
struct NewPage {
    context: PageContext,
}

text_enum! {
    WayIn {
        Invitation = "invitation",
        Password = "password",
        Robot = "robot",
    }
}

/// `way` selects the kind of account. The fields for the other kinds are hidden, but may still have
/// values.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AccountForm {
    username: Username,
    role: Role,
    way: WayIn,
    email: Option<EmailAddress>,
    password: Option<SecretString>,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::ManageAccounts>,
    context: PageContext,
    Search(filter): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    render(&ListPage {
        context,
        accounts: web.identity.accounts(&permit, &filter.prefix, &request).await?,
    })
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::ManageAccounts>,
    context: PageContext,
    Form(form): Form<AccountForm>,
) -> Reply {
    let AccountForm { username, role, way, email, password } = form;
    let password = match way {
        WayIn::Invitation => {
            let (is_mailed, new) =
                (email.is_some(), NewInvitation { username, role: Some(role), email });
            return show_link(context, web.identity.invite(&permit, new).await?, is_mailed);
        }
        WayIn::Password => {
            Some(password.ok_or_else(|| Error::invalid("give the account a password"))?)
        }
        WayIn::Robot => None,
    };
    let new = NewAccount { username, password, role: Some(role), robot: way == WayIn::Robot };
    let Account { id, username, .. } = web.identity.create_account(&permit, new).await?;
    context
        .done_at(&format!("/admin/accounts/{id}"), format!("The account {username} was created."))
}

pub fn show_link(
    context: PageContext,
    Invited { account, url, expires_at }: Invited,
    is_mailed: bool,
) -> Reply {
    let (name, expiry) = (account.username, context.relative(expires_at.millis()));
    let mailed = if is_mailed { " It is also on its way by mail." } else { "" };
    render(&ShownOnce {
        file_name: None,
        context,
        title: format!("Give {name} this link"),
        lead: format!(
            "Whoever opens it chooses the password of {name}. It works once, and expires {expiry}.{mailed}"
        ),
        secrets: vec![("Link", url)],
        continue_url: format!("/admin/accounts/{}", account.id),
    })
}
