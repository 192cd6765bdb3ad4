//! Symlinks this program onto `PATH` under the credential helper's name, so that Docker finds it.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::error::{During, Error, Result};
use crate::platform::files;

pub const HELPER: &str = "docker-credential-purser";

/// Creates the symlink in `folder`. The default is this program's own folder if that is writable
/// and on `PATH`, and otherwise `~/.local/bin`. Returns the link, and whether it is on `PATH`.
pub fn link_helper(folder: Option<PathBuf>) -> Result<(PathBuf, bool)> {
    let program = env::current_exe().during("find this program")?;
    let beside = Some(files::parent(&program)).filter(|it| folder.is_none() && is_on_path(it));
    if let Some(Ok(link)) = beside.map(|folder| link(&program, folder)) {
        return Ok((link, true));
    }
    let folder = folder.or_else(|| env::home_dir().map(|home| home.join(".local/bin")));
    let folder = folder.ok_or_else(|| Error::setup("there is no home folder; give --bin-dir"))?;
    let link = link(&program, &folder).during(format!("put {HELPER} in {}", folder.display()))?;
    Ok((link, is_on_path(&folder)))
}

/// Replaces an existing symlink, but never a regular file, which the user put there.
fn link(program: &Path, folder: &Path) -> io::Result<PathBuf> {
    let link = folder.join(HELPER);
    fs::create_dir_all(folder)?;
    if link.is_symlink() {
        fs::remove_file(&link)?;
    }
    if link != program {
        symlink(program, &link)?;
    }
    Ok(link)
}

fn is_on_path(folder: &Path) -> bool {
    let (path, folder) = (env::var_os("PATH").unwrap_or_default(), fs::canonicalize(folder).ok());
    env::split_paths(&path).any(|entry| folder.is_some() && fs::canonicalize(entry).ok() == folder)
}
