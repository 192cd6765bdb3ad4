//! Extractors for browser forms and query strings, in which every value is text and an omitted
//! value is blank.

use axum::extract::{FromRequestParts, RawQuery};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::confirmation::{ABOUT, CONFIRMED};
use crate::error::{Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::csrf;
use crate::http::pipeline::extract::{caller, parse_pairs};
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::submissions::FORM_ID;
use crate::platform::config::duration;
use crate::types::{Cursor, PageRequest, Timestamp, json};

/// The name of the hidden field that holds the path of the form's page.
pub const BACK: &str = "back";
/// The fields that are for the shared form code, and not for a handler.
const HOUSEKEEPING: [&str; 5] = [csrf::FIELD, BACK, FORM_ID, CONFIRMED, ABOUT];
const PAGE_SIZE: usize = 50;

/// Converts form fields to the JSON that the API accepts, so that pages and the API share the
/// services' input types. `name[]` is a list split on whitespace, `name?` is a boolean,
/// `quota` needs a unit, and `expires` is a duration or `never`.
fn to_json(fields: &Fields, now: Timestamp) -> Result<Value> {
    let mut object = Map::new();
    for (name, text) in fields.iter().filter(|(name, _)| !HOUSEKEEPING.contains(&name.as_str())) {
        if let Some(name) = name.strip_suffix("[]") {
            if let Value::Array(list) = object.entry(name).or_insert(json!([])) {
                list.extend(text.split_whitespace().map(Value::from));
            }
        } else if let Some(name) = name.strip_suffix('?') {
            object.insert(name.into(), json!(text == "true"));
        } else if name == "quota" {
            // The API reads a bare number as bytes, which nobody who types one means.
            if text.trim().parse::<f64>().is_ok() {
                return Err(Error::invalid(format!(
                    "{name}: add a unit, such as {} GB",
                    text.trim()
                )));
            }
            object.insert(name.into(), json!(text));
        } else if name == "expires" {
            let lifetime = (text != "never").then(|| duration(text)).transpose()?;
            object.insert("expires_at".into(), json!(lifetime.map(|it| now + it)));
        } else {
            object.insert(name.clone(), json!(text));
        }
    }
    Ok(object.into())
}

/// The fields of a form whose CSRF token the guard has checked.
pub struct Form<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Web> for Form<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let fields = caller(&parts.extensions)?.form.as_ref();
        let fields = fields.ok_or_else(|| Error::internal("the route is not a page's form"))?;
        let parsed = serde_path_to_error::deserialize(to_json(fields, web.now())?);
        Ok(Self(parsed.map_err(|error| json::describe(error.path(), error.inner()))?))
    }
}

/// A parsed query string. Blank parameters count as absent.
pub struct Search<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Web> for Search<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let Ok(RawQuery(query)) = RawQuery::from_request_parts(parts, web).await;
        let filled = Fields::parse(query.unwrap_or_default().as_bytes()).encode();
        parse_pairs(filled.as_bytes()).map(Self)
    }
}

/// The requested page of the main list, from the `cursor` parameter.
pub struct Paging(pub PageRequest);

impl FromRequestParts<Web> for Paging {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        #[derive(Deserialize)]
        struct CursorQuery {
            #[serde(default)]
            cursor: Cursor,
        }
        let Search(CursorQuery { cursor }) = Search::from_request_parts(parts, web).await?;
        Ok(Self(PageRequest { limit: PAGE_SIZE, cursor }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_becomes_what_the_api_takes() {
        let form = "csrf_token=x&back=%2F&label=true&blank=+&a[]=x+y&a[]=z&live?=true&expires=1d";
        assert_eq!(
            to_json(&Fields::parse(form.as_bytes()), Timestamp::from_millis(0)).unwrap(),
            json!({"label": "true", "a": ["x", "y", "z"], "live": true, "expires_at": "1970-01-02T00:00:00Z"})
        );
        let never = to_json(&Fields::parse(b"expires=never"), Timestamp::from_millis(0));
        assert_eq!(never.unwrap(), json!({"expires_at": null}));
        for form in ["expires=soon", "quota=10", "quota=+1.5+"] {
            assert!(to_json(&Fields::parse(form.as_bytes()), Timestamp::from_millis(0)).is_err());
        }
    }
}
