//! Explains errors in text that was pasted from a document, a chat or a web page.

use std::fmt::Display;

use super::Invalid;

/// Returns the likely cause of a parse error: something in `text` that its author cannot see or did
/// not mean to include, or else `why`. Never quotes the text, which may be a secret.
pub fn explain(text: &str, why: impl Display) -> String {
    let is_quoted = ['"', '\'']
        .iter()
        .any(|&quote| text.len() > 1 && text.starts_with(quote) && text.ends_with(quote));
    match odd_character(text) {
        Some(found) => format!("it has {found}; {why}"),
        None if is_quoted => format!("the quotes around it are part of the value; {why}"),
        None => why.to_string(),
    }
}

/// Describes the first character that is invisible, or that only looks like ASCII punctuation.
pub fn odd_character(text: &str) -> Option<String> {
    invisible_character(text).or_else(|| {
        describe_first(text, |character| match character {
            '\u{2018}'..='\u{201f}' => Some("a curly quote"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => Some("a dash that is not a hyphen"),
            '\u{ff01}'..='\u{ff5e}' => Some("a full-width character"),
            _ => None,
        })
    })
}

pub fn invisible_character(text: &str) -> Option<String> {
    describe_first(text, |character| match character {
        ' ' | '\t' | '\n' | '\r' => None,
        '\u{a0}' | '\u{202f}' => Some("an invisible no-break space"),
        '\u{ad}'
        | '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{2069}'
        | '\u{feff}' => Some("an invisible character"),
        other if other.is_whitespace() || other.is_control() => Some("an invisible character"),
        _ => None,
    })
}

fn describe_first(text: &str, name_of: fn(char) -> Option<&'static str>) -> Option<String> {
    text.chars().zip(1..).find_map(|(character, position): (_, usize)| {
        Some(format!(
            "{} (U+{:04X}) at position {position}",
            name_of(character)?,
            u32::from(character)
        ))
    })
}

/// Refuses a URL where a path is expected. The file system would take `s3://x` for a folder `s3:`.
pub fn check_not_url(path: &str) -> Result<(), Invalid> {
    let is_scheme = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_alphabetic())
            && text.chars().all(|it| it.is_ascii_alphanumeric() || "+-.".contains(it))
    };
    match path.split_once(":/") {
        Some((scheme, _)) if is_scheme(scheme.trim()) => {
            Err(Invalid::new("must be a path on this machine, not a URL"))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_names_what_the_author_cannot_see() {
        for (text, expected) in [
            ("30d\u{200b}", "it has an invisible character (U+200B) at position 4; why"),
            ("10\u{a0}GB", "it has an invisible no-break space (U+00A0) at position 3; why"),
            ("“30d”", "it has a curly quote (U+201C) at position 1; why"),
            ("eu–west", "it has a dash that is not a hyphen (U+2013) at position 3; why"),
            ("\"30d\"", "the quotes around it are part of the value; why"),
            ("café\n\"", "why"),
        ] {
            assert_eq!(explain(text, "why"), expected);
        }
    }

    #[test]
    fn a_url_is_not_a_path() {
        for url in ["s3://bucket/x", "S3:/bucket", "https://example.com", "git+ssh://host"] {
            assert!(check_not_url(url).is_err(), "{url}");
        }
        for path in ["./s3://x", "/a:/b", "backups/12:00/x", "-"] {
            assert!(check_not_url(path).is_ok(), "{path}");
        }
    }
}
