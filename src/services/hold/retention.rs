//! A repository's immutable tag patterns and retention rules, and their validation.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::platform::config::{check_unambiguous, duration};
use crate::types::{Invalid, RepositoryId, Tag, TagPatterns, sql_as, text_type};

#[derive(Clone, Default, PartialEq, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Keeping {
    /// Glob patterns. A tag that matches any pattern cannot be moved or deleted.
    #[schema(value_type = Vec<String>)]
    pub immutable_tags: TagPatterns,
    /// The retention rules, or `null` to keep every tag and manifest.
    pub retention: Option<Retention>,
}

/// Retention rules. A tag or manifest is kept if any rule keeps it, and is removed otherwise.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// Keep this many of the most recently pushed tags.
    #[schema(minimum = 1)]
    pub keep_last: Option<u32>,
    /// Keep tags and manifests pushed within this duration, such as `30d`.
    pub keep_newer_than: Option<Span>,
    /// Keep tags and manifests pulled or pushed within this duration.
    pub keep_pulled_within: Option<Span>,
    /// Keep tags that match any of these glob patterns.
    #[schema(value_type = Vec<String>)]
    pub keep_matching: TagPatterns,
}

/// The columns of [`Keeping`] that are in force for `repositories r` in `namespaces n`.
macro_rules! keeping_columns {
    () => {
        " CASE WHEN r.immutable_tags <> '' OR r.has_no_immutable_tags = 1 THEN r.immutable_tags
               ELSE coalesce(n.immutable_tags, '') END AS immutable_tags,
          coalesce(r.retention, n.retention) AS retention "
    };
}

pub(crate) use keeping_columns;

impl Keeping {
    pub async fn of(db: impl AnyExecutor<'_>, id: &RepositoryId) -> Result<Option<Self>> {
        let query = sqlx::query_as(concat!(
            "SELECT",
            keeping_columns!(),
            "FROM repositories r JOIN namespaces n ON n.name = r.namespace WHERE r.id = $1 AND r.deleted_at IS NULL"
        ));
        Ok(query.bind(id).fetch_optional(db).await?)
    }

    /// Returns whether the tag is immutable. Attachment tags such as `sha256-<hex>.sig` never are,
    /// because a signing tool rewrites them each time it adds a signature.
    pub fn is_immutable(&self, tag: &Tag) -> bool {
        tag.attached_to().is_none() && self.immutable_tags.matches(tag)
    }
}

impl Retention {
    /// Rejects rules that are probably mistakes and would delete images: no rule at all, a rule of
    /// zero, or the ambiguous duration unit `m`.
    pub fn check(&self) -> Result<()> {
        let spans = || self.keep_newer_than.iter().chain(&self.keep_pulled_within);
        let problem = if *self == Self::default() {
            "with no rule it would remove everything; give one, or null for no retention"
        } else if self.keep_last == Some(0) || spans().any(|span| span.duration.is_zero()) {
            "a rule of zero keeps nothing; leave it out"
        } else {
            return spans().try_for_each(|span| span.check_unambiguous("retention"));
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

/// A duration that keeps its original text, so `90d` is displayed as `90d` rather than as months
/// and hours.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    text: String,
    pub duration: Duration,
}

impl Span {
    pub fn check_unambiguous(&self, field: &str) -> Result<()> {
        check_unambiguous(&self.text).map_err(|why| Error::invalid(format!("{field}: {why}")))
    }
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
