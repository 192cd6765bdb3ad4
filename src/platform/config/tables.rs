//! Nested settings, such as gate rules. Each value keeps its position in the file, so that an error
//! can give its line.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use toml::Spanned;
use toml::de::DeValue;

use crate::error::{Error, Result};
use crate::types::pasted;

pub struct File {
    pub path: PathBuf,
    pub text: String,
}

pub struct Node {
    file: Arc<File>,
    offset: usize,
    pub tree: Tree,
}

pub enum Tree {
    Text(String),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
}

/// A table whose keys have been checked against a list of allowed names.
pub struct Fields<'a>(&'a Node, &'a [(String, Node)]);

impl File {
    pub fn place_of(&self, offset: usize) -> String {
        format!("{}, line {}", self.path.display(), self.line_of(offset))
    }

    pub fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

impl Node {
    pub fn of(value: &Spanned<DeValue>, file: &Arc<File>) -> Self {
        let tree = match value.get_ref() {
            DeValue::String(text) => Tree::Text(text.to_string()),
            DeValue::Integer(number) => Tree::Text(
                i64::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |it| it.to_string()),
            ),
            DeValue::Float(number) => Tree::Text(number.to_string()),
            DeValue::Boolean(yes) => Tree::Text(yes.to_string()),
            DeValue::Datetime(time) => Tree::Text(time.to_string()),
            DeValue::Array(items) => {
                Tree::List(items.iter().map(|it| Self::of(it, file)).collect())
            }
            DeValue::Table(table) => Tree::Table(
                table
                    .iter()
                    .map(|(key, it)| (key.get_ref().to_string(), Self::of(it, file)))
                    .collect(),
            ),
        };
        Self { file: file.clone(), offset: value.span().start, tree }
    }

    pub fn line(&self) -> usize {
        self.file.line_of(self.offset)
    }

    pub fn error(&self, why: impl Display) -> Error {
        Error::setup(format!("{}: {why}", self.file.place_of(self.offset)))
    }

    pub fn text(&self) -> Result<&str> {
        match &self.tree {
            Tree::Text(text) if text.trim().is_empty() => Err(self.error("a value is blank")),
            Tree::Text(text) => Ok(text.trim()),
            _ => Err(self.error("this takes one value in quotes, and no list or table")),
        }
    }

    pub fn read<T, E: Display>(&self, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        let text = self.text()?;
        parse(text).map_err(|why| self.error(pasted::explain(text, why)))
    }

    pub fn parse<T: FromStr<Err: Display>>(&self) -> Result<T> {
        self.read(str::parse)
    }

    /// Reads a path. A relative path is resolved against the settings file's folder.
    pub fn path(&self) -> Result<PathBuf> {
        self.read(pasted::check_not_url)?;
        Ok(self.file.path.with_file_name("").join(self.text()?))
    }

    /// Reads each item of a list. A single value counts as a list of one.
    pub fn each<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        match &self.tree {
            Tree::List(items) => items.iter().map(read).collect(),
            _ => std::iter::once(self).map(read).collect(),
        }
    }

    pub fn entries(&self) -> Result<&[(String, Self)]> {
        match &self.tree {
            Tree::Table(entries) => Ok(entries),
            _ => Err(self.error("this takes a table, such as { name = \"value\" }")),
        }
    }

    pub fn fields(&self, known: &[&str]) -> Result<Fields<'_>> {
        let entries = self.entries()?;
        for (key, value) in entries {
            if !known.iter().any(|name| key.eq_ignore_ascii_case(name)) {
                return Err(value.unknown(key, known));
            }
            if entries.iter().filter(|(other, _)| other.eq_ignore_ascii_case(key)).count() > 1 {
                return Err(value.error(format!("{key} is set twice")));
            }
        }
        Ok(Fields(self, entries))
    }

    pub fn unknown(&self, key: &str, known: &[&str]) -> Error {
        let hint = match crate::types::likely_meant(key, known.iter().copied()) {
            Some(meant) => format!("did you mean {meant}?"),
            None => format!(
                "it takes {}. A setting of its own goes above the first [table]",
                known.join(", ")
            ),
        };
        self.error(format!("{key} is not known here; {hint}"))
    }
}

impl<'a> Fields<'a> {
    pub fn get(&self, name: &str) -> Option<&'a Node> {
        self.1.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn required(&self, name: &str) -> Result<&'a Node> {
        self.get(name).ok_or_else(|| self.0.error(format!("{name} is missing")))
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        self.get(name).map(|node| node.text().map(str::to_owned)).transpose()
    }
}
