//! Macros that give string-like types JSON, SQL and OpenAPI support, plus the validation error and
//! small wrappers for booleans and sets.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A validation error that describes the expected value. It never includes the rejected value,
/// which could be a secret pasted by mistake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid(String);

impl Invalid {
    pub fn new(expectation: impl Into<String>) -> Self {
        Self(expectation.into())
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Invalid {}

/// Implements the sqlx traits for a type by converting it to and from a column type that both
/// SQLite and Postgres support.
macro_rules! sql_as {
    ([$($generics:tt)*] $type:ty, $column:ty, $encode:expr, $decode:expr) => {
        impl<$($generics)*> sqlx::Type<sqlx::Any> for $type {
            fn type_info() -> sqlx::any::AnyTypeInfo {
                <$column as sqlx::Type<sqlx::Any>>::type_info()
            }

            fn compatible(found: &sqlx::any::AnyTypeInfo) -> bool {
                <$column as sqlx::Type<sqlx::Any>>::compatible(found)
            }
        }

        impl<$($generics)*> sqlx::Encode<'_, sqlx::Any> for $type {
            fn encode_by_ref(
                &self,
                buffer: &mut <sqlx::Any as sqlx::Database>::ArgumentBuffer,
            ) -> std::result::Result<sqlx::encode::IsNull, sqlx::error::BoxDynError> {
                <$column as sqlx::Encode<sqlx::Any>>::encode($encode(self), buffer)
            }
        }

        impl<'r, $($generics)*> sqlx::Decode<'r, sqlx::Any> for $type {
            fn decode(
                value: sqlx::any::AnyValueRef<'r>,
            ) -> std::result::Result<Self, sqlx::error::BoxDynError> {
                $decode(<$column as sqlx::Decode<sqlx::Any>>::decode(value)?)
            }
        }
    };
}

/// Derives serde, sqlx and utoipa support from `Display` and `FromStr`.
///
/// The optional last argument names the OpenAPI schema. Generated clients depend on that name, so a
/// renamed type keeps its released one: `EmailAddress as "Email"`.
macro_rules! text_type {
    ($type:ty) => {
        $crate::types::text_type!($type, None::<[&str; 0]>, str::trim);
    };
    ($type:ty, $choices:expr, $tidy:expr $(, $schema_name:literal)?) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(
                deserializer: D,
            ) -> std::result::Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                let tidy: fn(&str) -> &str = $tidy;
                let text = tidy(&text);
                let explain = |why| $crate::types::pasted::explain(text, why);
                text.parse().map_err(explain).map_err(serde::de::Error::custom)
            }
        }

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String)
                    .enum_values($choices)
                    .into()
            }
        }

        impl utoipa::ToSchema for $type {
            $(fn name() -> std::borrow::Cow<'static, str> {
                $schema_name.into()
            })?
        }

        $crate::types::sql_as!([] $type, String, ToString::to_string, |text: String| Ok(
            text.parse()?
        ));
    };
}

/// Declares a string newtype that its own `FromStr` validates. Deserialization trims whitespace
/// first, unless a different clean-up function is passed.
macro_rules! string_type {
    ($(#[$doc:meta])* $name:ident $(as $schema_name:literal)?) => {
        $crate::types::string_type!($(#[$doc])* $name $(as $schema_name)?, str::trim);
    };
    ($(#[$doc:meta])* $name:ident $(as $schema_name:literal)?, $tidy:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(std::sync::Arc<str>);

        impl std::ops::Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.0)
            }
        }

        $crate::types::text_type!($name, None::<[&str; 0]>, $tidy $(, $schema_name)?);
    };
}

/// Declares an enum whose variants have string names, parsed case-insensitively. `| "x"` after a
/// name adds an alias.
macro_rules! text_enum {
    ($(#[$doc:meta])* $name:ident $(as $schema_name:literal)? {
        $($(#[$variant_doc:meta])* $variant:ident = $text:literal $(| $synonym:literal)*,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name { $($(#[$variant_doc])* $variant),* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }

            fn names() -> Vec<&'static str> {
                Self::ALL.iter().map(|variant| variant.name()).collect()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::types::Invalid;

            fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($text $(| $synonym)* => Ok(Self::$variant),)*
                    _ => Err(Self::Err::new(format!("must be one of {}", Self::names().join(", ")))),
                }
            }
        }

        $crate::types::text_type!($name, Some($name::names()), str::trim $(, $schema_name)?);
    };
}

pub(crate) use {sql_as, string_type, text_enum, text_type};

/// A boolean, stored as 0 or 1 because the driver shared by SQLite and Postgres has no boolean
/// column type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct Flag(pub bool);

sql_as!([] Flag, i64, |flag: &Flag| i64::from(flag.0), |number: i64| Ok(Flag(number != 0)));

/// A boolean parsed from `true`/`false`, `yes`/`no`, `on`/`off` or `1`/`0`, in any letter case.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Yes(pub bool);

impl TryFrom<String> for Yes {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(Self(true)),
            "false" | "no" | "off" | "0" => Ok(Self(false)),
            _ => Err(Invalid::new("must be true or false")),
        }
    }
}

/// A sorted set that is an array in JSON and a space-separated string in a database column.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Set<T: Ord>(BTreeSet<T>);

impl<T: Ord> Default for Set<T> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<T: Ord> std::ops::Deref for Set<T> {
    type Target = BTreeSet<T>;

    fn deref(&self) -> &BTreeSet<T> {
        &self.0
    }
}

impl<T: Ord> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}

impl<T: Ord + fmt::Display> Set<T> {
    pub fn join(&self, separator: &str) -> String {
        self.iter().map(T::to_string).collect::<Vec<_>>().join(separator)
    }
}

impl<T: Ord + FromStr> FromStr for Set<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        text.split_whitespace().map(str::parse).collect()
    }
}

sql_as!(
    [T: Ord + fmt::Display + FromStr<Err = Invalid>] Set<T>,
    String,
    |set: &Set<T>| set.join(" "),
    |text: String| Ok(text.parse()?)
);
