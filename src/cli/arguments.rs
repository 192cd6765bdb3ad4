//! The checks that apply to every command's arguments.

use std::any::TypeId;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Command, Parser};

use super::terminal::note;
use crate::types::pasted;

/// Parses the command line, or prints the error and exits.
pub fn parse<Cli: Parser>(arguments: &[OsString]) -> Cli {
    let matches = refuse_urls_as_paths(Cli::command()).try_get_matches_from(arguments);
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).unwrap_or_else(|error| {
        for (number, argument) in
            arguments.iter().enumerate().skip(1).filter(|_| error.use_stderr())
        {
            if let Some(found) = pasted::odd_character(&argument.to_string_lossy()) {
                note(format!("argument {number} has {found}"));
            }
        }
        error.exit()
    })
}

fn refuse_urls_as_paths(command: Command) -> Command {
    let check = |path: PathBuf| pasted::check_not_url(&path.to_string_lossy()).map(|()| path);
    command.mut_subcommands(refuse_urls_as_paths).mut_args(|argument| {
        match argument.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
            true => argument.value_parser(PathBufValueParser::new().try_map(check)),
            false => argument,
        }
    })
}
