//! Splits a Casbin policy file into lines and fields, accepting the CSV variants that text editors
//! and spreadsheets save.

/// Field separators: Casbin's comma, the semicolon that spreadsheets use in some locales, and the
/// tab that spreadsheets use for plain-text export.
const SEPARATORS: [char; 3] = [',', ';', '\t'];

#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    pub number: usize,
    /// The line's first field, in lower case: `p` for a permission, or `g` for role inheritance.
    pub kind: String,
    pub fields: Vec<String>,
}

#[derive(Debug)]
pub struct Mistake {
    pub line: usize,
    pub why: String,
}

impl Line {
    pub fn mistake(&self, why: impl ToString) -> Mistake {
        Mistake { line: self.number, why: why.to_string() }
    }
}

pub fn read(text: &str) -> Result<Vec<Line>, Mistake> {
    let mut lines = Vec::new();
    for (number, text) in (1..).zip(text.lines()) {
        let unclosed = || Mistake { line: number, why: "a quotation mark is not closed".into() };
        let mut cells = split(text).ok_or_else(unclosed)?;
        // A spreadsheet that expects a different separator saves the whole line as one quoted cell,
        // so split that cell again.
        if let [whole] = &cells[..] {
            cells = split(whole).ok_or_else(unclosed)?;
        }
        let Some((kind, fields)) = cells.split_first() else { continue };
        let kind = kind.to_lowercase();
        let is_heading = lines.is_empty() && ["sep=", "ptype", "type"].contains(&&*kind);
        if !is_heading {
            lines.push(Line { number, kind, fields: fields.to_vec() });
        }
    }
    Ok(lines)
}

/// Splits a line into cells, dropping any `#` comment and the empty trailing cells that
/// spreadsheets add to short rows. Returns `None` if a quotation mark is not closed.
fn split(line: &str) -> Option<Vec<String>> {
    if line.trim_start_matches(|c: char| c == '"' || c.is_whitespace()).starts_with('#') {
        return Some(Vec::new());
    }
    let (mut cells, mut cell) = (Vec::new(), String::new());
    let (mut separator, mut is_quoted) = (None, false);
    let mut characters = line.trim_start().chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => cell.push('"'),
            '"' if is_quoted || cell.trim().is_empty() => is_quoted = !is_quoted,
            _ if is_quoted => cell.push(character),
            '#' if cell.is_empty() || cell.ends_with(char::is_whitespace) => break,
            _ if SEPARATORS.contains(&character)
                && *separator.get_or_insert(character) == character =>
            {
                cells.push(std::mem::take(&mut cell));
            }
            _ => cell.push(character),
        }
    }
    let mut cells: Vec<_> = cells.iter().chain([&cell]).map(|it| it.trim().to_owned()).collect();
    while cells.pop_if(|last| last.is_empty()).is_some() {}
    (!is_quoted).then_some(cells)
}
