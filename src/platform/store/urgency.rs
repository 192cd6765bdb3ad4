//! Tells a long SQLite transaction that an urgent write is waiting for it, in any process.

use std::fs::{File, TryLockError};
use std::path::PathBuf;

/// Each waiting write holds a shared lock on this file. On a file system without locks, no write is
/// ever reported as waiting.
pub struct Urgency(pub PathBuf);

impl Urgency {
    /// Reports a waiting write until the returned file is closed.
    pub fn announce(&self) -> Option<File> {
        // This blocks only for the moment in which `is_announced` has the lock.
        File::open(&self.0).ok().filter(|file| file.lock_shared().is_ok())
    }

    pub fn is_announced(&self) -> bool {
        File::open(&self.0)
            .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_announced_until_the_last_one_has_begun() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [server, command] = [(); 2].map(|()| Urgency(file.path().to_owned()));
        let mut waiting = vec![server.announce(), server.announce()];
        while !waiting.is_empty() {
            assert!(server.is_announced() && command.is_announced());
            waiting.pop();
        }
        assert!(!command.is_announced());
    }
}
