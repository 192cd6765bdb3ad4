//! Helpers that build JSON responses.

use std::collections::HashMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::error::Result;
use crate::types::{Listing, Page, Total};

pub type Reply = Result<Response>;

pub fn ok(value: impl Serialize) -> Reply {
    Ok(Json(value).into_response())
}

pub fn created(value: impl Serialize) -> Reply {
    Ok((StatusCode::CREATED, Json(value)).into_response())
}

pub fn accepted(value: impl Serialize) -> Reply {
    Ok((StatusCode::ACCEPTED, Json(value)).into_response())
}

pub fn no_content() -> Reply {
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// `{"<name>": value}`
pub fn named(name: &'static str, value: impl Serialize) -> impl Serialize {
    HashMap::from([(name, value)])
}

/// `{"<plural>": […], "next_cursor": …}`
pub fn page(plural: &'static str, page: Page<impl Serialize>) -> Reply {
    #[derive(Serialize)]
    struct Body<Items, Cursor> {
        #[serde(flatten)]
        items: Items,
        next_cursor: Cursor,
    }
    ok(Body { items: named(plural, page.items), next_cursor: page.next })
}

/// Like [`page`], with `previous_cursor`, `total` and `total_is_exact`.
pub fn listing(plural: &'static str, listing: Listing<impl Serialize>) -> Reply {
    #[derive(Serialize)]
    struct Body<Items, Cursor> {
        #[serde(flatten)]
        items: Items,
        next_cursor: Cursor,
        previous_cursor: Cursor,
        total: i64,
        total_is_exact: bool,
    }
    let (total, total_is_exact) = match listing.total {
        Total::Exactly(total) => (total, true),
        Total::MoreThan(total) => (total, false),
        Total::Unknown => (0, false),
    };
    let items = named(plural, listing.items);
    ok(Body {
        items,
        next_cursor: listing.next,
        previous_cursor: listing.previous,
        total,
        total_is_exact,
    })
}
