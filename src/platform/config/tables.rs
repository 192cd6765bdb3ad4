//! Reads TOML: nested settings such as gate rules, and the access file. Each value keeps its
//! position in the file, so that an error can give its line.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Error, Result};
use crate::types::pasted;

struct File {
    path: PathBuf,
    text: String,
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
    fn place_of(&self, offset: usize) -> String {
        format!("{}, line {}", self.path.display(), self.line_of(offset))
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

impl Node {
    /// Parses a whole file. `path` names the file in errors.
    pub fn parse_document(path: &Path, text: String) -> Result<Self> {
        let file = Arc::new(File { path: path.to_owned(), text });
        // Do not display the parser's error, which quotes the line and so could reveal a secret.
        let table = DeTable::parse(&file.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = file.text.lines().nth(file.line_of(offset) - 1).unwrap_or_default();
            let why = pasted::odd_character(line).map_or_else(
                || error.message().trim().to_owned(),
                |found| format!("the line has {found}"),
            );
            Error::setup(format!("{}: {why}", file.place_of(offset)))
        })?;
        Ok(Self::of(&Spanned::new(table.span(), DeValue::Table(table.into_inner())), &file))
    }

    fn of(value: &Spanned<DeValue>, file: &Arc<File>) -> Self {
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

    /// Returns the file's name and the node's line.
    pub fn place(&self) -> String {
        self.file.place_of(self.offset)
    }

    pub fn error(&self, why: impl Display) -> Error {
        Error::setup(format!("{}: {why}", self.place()))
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

    /// Returns the items of a list. A single value counts as a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.tree {
            Tree::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn each<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        self.items().iter().map(read).collect()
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
            None => {
                format!("it takes {}. A key belongs to the last [table] above it", known.join(", "))
            }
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
