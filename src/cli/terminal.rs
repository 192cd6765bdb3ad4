//! Reading secrets and printing results.

use std::fmt::Display;
use std::io::{BufRead, ErrorKind, IsTerminal, Read, Write, stderr, stdin, stdout};
use std::str::FromStr;
use std::time::Duration;

use clap::Args;
use secrecy::SecretString;
use serde::Serialize;

use crate::error::{During, Error, Result};
use crate::platform::config::{decode_text, duration};
use crate::types::{Cursor, Invalid, Page, PageRequest, Timestamp};

const MAX_INPUT: u64 = 16 * 1024;

/// Prints a result to standard output. A broken pipe, as with `| head`, is not an error.
pub fn say(text: impl Display) -> Result<()> {
    match writeln!(stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.during("write to standard output"),
    }
}

/// Prints a message to standard error, which keeps it out of piped output.
pub fn note(text: impl Display) {
    writeln!(stderr(), "{text}").ok();
}

pub fn read_password() -> Result<SecretString> {
    read_new_secret("password")
}

/// Prompts for the secret twice on a terminal. Otherwise reads the first line of standard input.
pub fn read_new_secret(what: &str) -> Result<SecretString> {
    let attempt = &format!("read the {what}");
    if stdin().is_terminal() {
        let secret = rpassword::prompt_password(format!("New {what}: ")).during(attempt)?;
        if secret != rpassword::prompt_password("Again: ").during(attempt)? {
            return Err(Error::invalid(format!("the two {what}s differ")));
        }
        return Ok(secret.into());
    }
    match read_input()?.lines().next() {
        Some(line) => Ok(line.into()),
        None => Err(Error::invalid(format!("there is no {what} on standard input"))),
    }
}

/// Reads standard input to its end, or up to `MAX_INPUT` bytes.
pub fn read_input() -> Result<String> {
    let (mut bytes, attempt) = (Vec::new(), "read standard input");
    stdin().take(MAX_INPUT).read_to_end(&mut bytes).during(attempt)?;
    decode_text(&bytes).during(attempt)
}

/// Reads and trims the next line of standard input, prompting first on a terminal.
pub fn ask(prompt: &str) -> Result<String> {
    next_line(prompt).map(|line| line.trim().to_owned())
}

/// Asks a yes-or-no question. Returns `None` if there is no terminal to ask on.
pub fn confirm(question: &str) -> Result<Option<bool>> {
    let answer = stdin().is_terminal().then(|| ask(&format!("{question} [y/N] "))).transpose()?;
    Ok(answer.map(|answer| ["y", "yes"].contains(&&*answer.to_lowercase())))
}

/// Like [`ask`], but does not echo or trim the input.
pub fn ask_secret(prompt: &str) -> Result<SecretString> {
    match stdin().is_terminal() {
        true => rpassword::prompt_password(prompt).during("read from the terminal"),
        false => next_line(prompt),
    }
    .map(SecretString::from)
}

fn next_line(prompt: &str) -> Result<String> {
    if stdin().is_terminal() {
        write!(stderr(), "{prompt}").ok();
    }
    let mut line = String::new();
    if stdin().lock().take(MAX_INPUT).read_line(&mut line).during("read standard input")? == 0 {
        return Err(Error::invalid(format!(
            "standard input ended before \"{}\"",
            prompt.trim_end_matches([':', ' '])
        )));
    }
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

/// The value of an `--expires` flag.
#[derive(Clone, Copy)]
pub enum Expires {
    Never,
    In(Duration),
    At(Timestamp),
}

impl Expires {
    pub fn from(self, now: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Never => None,
            Self::In(duration) => Some(now + duration),
            Self::At(time) => Some(time),
        }
    }
}

impl FromStr for Expires {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("never") {
            return Ok(Self::Never);
        }
        duration(text.trim()).map(Self::In).or_else(|_| text.parse().map(Self::At)).map_err(|_| {
            Invalid::new(
                "must be a duration such as 30d, a time such as 2031-05-01T12:00:00Z, or never",
            )
        })
    }
}

#[derive(Args)]
pub struct Listing {
    /// Print a JSON array instead of a table
    #[arg(long)]
    pub json: bool,
}

impl Listing {
    pub async fn print_all<T: Serialize, const N: usize>(
        &self,
        if_empty: &str,
        headings: [&str; N],
        cells: impl Fn(&T) -> [String; N],
        items: Vec<T>,
    ) -> Result<()> {
        let items = std::cell::Cell::new(items);
        self.print(if_empty, headings, cells, async |_: &_| {
            Ok(Page { items: items.take(), next: None })
        })
        .await
    }

    pub async fn print<T: Serialize, const N: usize>(
        &self,
        if_empty: &str,
        headings: [&str; N],
        cells: impl Fn(&T) -> [String; N],
        fetch: impl AsyncFn(&PageRequest) -> Result<Page<T>>,
    ) -> Result<()> {
        if self.json {
            return print_json(fetch).await;
        }
        // Print each page as it arrives. A later page can widen a column, but never narrows one.
        let mut widths = [0; N];
        let mut heading = Some(headings.map(str::to_owned));
        for_each_page(fetch, |items| {
            if items.is_empty() {
                note(if_empty);
                return Ok(());
            }
            let rows: Vec<_> = heading.take().into_iter().chain(items.iter().map(&cells)).collect();
            for row in &rows {
                for (width, cell) in widths.iter_mut().zip(row) {
                    *width = cell.chars().count().max(*width);
                }
            }
            rows.iter().try_for_each(|row| {
                let padded = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
                say(padded.collect::<String>().trim_end())
            })
        })
        .await
    }
}

async fn print_json<T: Serialize>(
    fetch: impl AsyncFn(&PageRequest) -> Result<Page<T>>,
) -> Result<()> {
    // Print each item one step late, because the last item must have no trailing comma.
    let mut previous: Option<String> = None;
    say("[")?;
    for_each_page(fetch, |items| {
        items.iter().try_for_each(|item| match previous.replace(to_json(item)?) {
            Some(line) => say(format!("  {line},")),
            None => Ok(()),
        })
    })
    .await?;
    say(previous.map_or("]".to_owned(), |line| format!("  {line}\n]")))
}

pub async fn for_each_page<T>(
    fetch: impl AsyncFn(&PageRequest) -> Result<Page<T>>,
    mut take: impl FnMut(Vec<T>) -> Result<()>,
) -> Result<()> {
    let mut next = Some(Cursor::default());
    while let Some(cursor) = next {
        let page = fetch(&PageRequest::largest(cursor)).await?;
        take(page.items)?;
        next = page.next;
    }
    Ok(())
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::internal)
}
