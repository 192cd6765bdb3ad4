//! Exports a whole list as a CSV or JSON Lines file. Pages are fetched as the client reads.

use std::borrow::Cow;

use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use futures_util::stream;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::IntoParams;

use super::reply::Reply;
use crate::error::{Error, Result};
use crate::types::{Cursor, Page, PageRequest, text_enum};

text_enum! {
    #[derive(Default)]
    Format {
        #[default]
        Csv = "csv",
        JsonLines = "jsonl",
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Export {
    #[serde(default)]
    #[param(inline)]
    format: Format,
}

impl Export {
    /// Streams the list as a download. `columns` is a space-separated list of the items' JSON
    /// fields, used for CSV.
    pub fn send<T: Serialize, Rows: Future<Output = Result<Page<T>>> + Send + 'static>(
        self,
        name: &str,
        columns: &'static str,
        fetch: impl Fn(PageRequest) -> Rows + Send + 'static,
    ) -> Reply {
        let format = self.format;
        let pieces = stream::try_unfold(Some(Cursor::default()), move |next| {
            let is_first = next == Some(Cursor::default());
            let rows = next.map(|cursor| fetch(PageRequest::largest(cursor)));
            async move {
                let Some(rows) = rows else { return Ok::<_, Error>(None) };
                let Page { items, next } = rows.await?;
                let piece = match format {
                    Format::Csv => csv(columns, is_first, &items)?,
                    Format::JsonLines => json_lines(&items)?,
                };
                Ok(Some((piece, next)))
            }
        });
        let media_type = match format {
            Format::Csv => "text/csv; charset=utf-8",
            Format::JsonLines => "application/jsonl",
        };
        let headers = [
            (CONTENT_TYPE, media_type.to_owned()),
            (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.{format}\"")),
        ];
        Ok((headers, Body::from_stream(pieces)).into_response())
    }
}

fn json_lines(items: &[impl Serialize]) -> Result<Vec<u8>> {
    let mut lines = Vec::new();
    for item in items {
        serde_json::to_writer(&mut lines, item).map_err(Error::internal)?;
        lines.push(b'\n');
    }
    Ok(lines)
}

/// Quotes every cell. Otherwise a spreadsheet that splits on semicolons could find a formula inside
/// a cell.
fn csv(columns: &str, with_heading: bool, items: &[impl Serialize]) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    if with_heading {
        writer.write_record(columns.split_whitespace()).map_err(Error::internal)?;
    }
    for item in items {
        let item = serde_json::to_value(item).map_err(Error::internal)?;
        let cell = |column| match item.get(column) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => escape_formulas(text).into_owned(),
            Some(other) => other.to_string(),
        };
        writer.write_record(columns.split_whitespace().map(cell)).map_err(Error::internal)?;
    }
    writer.into_inner().map_err(|error| Error::internal(error.into_error()))
}

/// Prevents CSV injection by inserting an apostrophe wherever a spreadsheet could see the start of
/// a formula: at the start of the cell, and after a separator that some locales split on despite
/// quotes.
fn escape_formulas(text: &str) -> Cow<'_, str> {
    const FORMULA_PREFIXES: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_formula = |part: &&str| {
        part.trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(FORMULA_PREFIXES)
    };
    let parts = || text.split_inclusive([';', '\t', '\r', '\n']);
    if !parts().any(|part| is_formula(&part)) {
        return text.into();
    }
    parts()
        .flat_map(|part| [if is_formula(&part) { "'" } else { "" }, part])
        .collect::<String>()
        .into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_possible_formulas_are_escaped() {
        assert_eq!(escape_formulas("a-b = c"), "a-b = c");
        assert_eq!(escape_formulas(" =1+1"), "' =1+1");
        assert_eq!(escape_formulas("x;@SUM(A1)"), "x;'@SUM(A1)");
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_cell_round_trips_and_starts_no_formula(text in "[a=+@;,\" \t\r\n-]{0,6}") {
            let written = csv("a b", false, &[serde_json::json!({"a": text, "b": 1})]).unwrap();
            let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(&written[..]);
            let row = reader.records().next().unwrap().unwrap();
            prop_assert_eq!((row[0].replace('\'', ""), &row[1]), (text, "1"));
            for piece in row[0].split(';') {
                prop_assert!(!piece.trim_start().starts_with(['=', '+', '-', '@']));
            }
        }
    }
}
