//! What a repository's managers say about its content: which tags never move, and what is kept.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::platform::config::duration;
use crate::types::{Invalid, RepositoryId, Tag, TagPatterns, sql_as, text_type};

#[derive(Clone, Default, PartialEq, Serialize, ToSchema, sqlx::FromRow)]
pub struct Keeping {
    /// A tag that matches cannot be moved or deleted.
    #[schema(value_type = Vec<String>)]
    pub immutable_tags: TagPatterns,
    /// `null` keeps everything.
    pub retention: Option<Retention>,
}

/// What any one of these keeps is kept. Every other tag and manifest is removed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// So many tags, the last pushed first.
    #[schema(minimum = 1)]
    pub keep_last: Option<u32>,
    /// What was pushed within this time, such as `30d`.
    pub keep_newer_than: Option<Span>,
    /// What was pulled or pushed within this time.
    pub keep_pulled_within: Option<Span>,
    /// Tags that match one of these globs.
    #[schema(value_type = Vec<String>)]
    pub keep_matching: TagPatterns,
}

impl Keeping {
    pub async fn of(db: impl AnyExecutor<'_>, id: &RepositoryId) -> Result<Option<Self>> {
        let query =
            sqlx::query_as("SELECT immutable_tags, retention FROM repositories WHERE id = $1");
        Ok(query.bind(id).fetch_optional(db).await?)
    }

    /// A signing tool rewrites its tags whenever it adds a signature.
    pub fn is_immutable(&self, tag: &Tag) -> bool {
        tag.attached_to().is_none() && self.immutable_tags.matches(tag)
    }
}

impl Retention {
    /// Refuses what is far likelier a slip than a wish, since it would delete images.
    pub fn check(&self) -> Result<()> {
        let spans = || self.keep_newer_than.iter().chain(&self.keep_pulled_within);
        let has_bare_m =
            |span: &Span| span.text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "m");
        let problem = if *self == Self::default() {
            "with no rule it would remove everything; give one, or null for no retention"
        } else if self.keep_last == Some(0) || spans().any(|span| span.duration.is_zero()) {
            "a rule of zero keeps nothing; leave it out"
        } else if spans().any(has_bare_m) {
            "m could be minutes or months; write min, or months"
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("retention: {problem}")))
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

sql_as!([] Retention, String, ToString::to_string, |text: String| Ok(serde_json::from_str(&text)?));

/// A duration that is shown as it was written: `90d`, and not as months and hours.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    text: String,
    pub duration: Duration,
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let duration = match text.as_str() {
            "0" | "0s" => Duration::ZERO,
            long if long.len() > 64 => {
                return Err(Invalid::new("must be a duration, such as 12h or 30d"));
            }
            text => duration(text)?,
        };
        Ok(Self { text, duration })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

text_type!(Span);
