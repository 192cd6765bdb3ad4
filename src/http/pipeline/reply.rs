//! Helpers that build JSON responses.

use std::collections::HashMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::error::Result;
use crate::types::Page;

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
    struct Listing<Items, Cursor> {
        #[serde(flatten)]
        items: Items,
        next_cursor: Cursor,
    }
    ok(Listing { items: named(plural, page.items), next_cursor: page.next })
}
