//! Settings that are read from files, and reloaded when those files change.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use super::read_text;
use crate::error::{Error, Result};
use crate::types::{Algorithm, Digest};

/// A setting that can change at run time. Call [`Self::get`] on each use instead of keeping the
/// value.
pub struct Live<T>(Arc<Watched<T>>);

type Build<T> = Box<dyn Fn(&[String]) -> Result<T> + Send + Sync>;

struct Watched<T> {
    value: RwLock<Arc<T>>,
    files: Vec<PathBuf>,
    /// The digests of the file contents that `value` was built from.
    digests: Mutex<Vec<Digest>>,
    build: Build<T>,
}

/// All live settings that are backed by files.
#[derive(Clone, Default)]
pub struct LiveFiles(Vec<Arc<dyn Reload>>);

trait Reload: Send + Sync {
    fn reload(&self) -> Result<()>;
}

impl<T: Send + Sync + 'static> Live<T> {
    pub fn fixed(value: T) -> Self {
        let build = Box::new(|_: &_| Err(Error::internal("a fixed setting has no files")));
        Self::new(value, Vec::new(), &[], build)
    }

    /// Creates a setting backed by `files`. `build` receives their contents, in the same order.
    pub(super) fn of_files(
        files: Vec<PathBuf>,
        build: impl Fn(&[String]) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let texts = read_all(&files)?;
        Ok(Self::new(build(&texts)?, files, &texts, Box::new(build)))
    }

    fn new(value: T, files: Vec<PathBuf>, texts: &[String], build: Build<T>) -> Self {
        let (value, digests) = (RwLock::new(Arc::new(value)), Mutex::new(digests_of(texts)));
        Self(Arc::new(Watched { value, files, digests, build }))
    }

    pub fn get(&self) -> Arc<T> {
        self.0.value.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl<T: Send + Sync> Reload for Watched<T> {
    /// Detects changes by content, because a mounted secret is updated by swapping a symbolic link,
    /// and a renewal can preserve the modification time.
    fn reload(&self) -> Result<()> {
        let mut known = self.digests.lock().unwrap_or_else(PoisonError::into_inner);
        let texts = read_all(&self.files)?;
        let digests = digests_of(&texts);
        if digests != *known {
            let value = Arc::new((self.build)(&texts)?);
            *self.value.write().unwrap_or_else(PoisonError::into_inner) = value;
            *known = digests;
            tracing::info!(files = ?self.files, "a setting has changed with its file");
        }
        Ok(())
    }
}

impl LiveFiles {
    pub(super) fn add<T: Send + Sync + 'static>(&mut self, live: &Live<T>) {
        if !live.0.files.is_empty() {
            self.0.push(live.0.clone());
        }
    }

    /// Reloads every setting. If a file is missing, half-written or invalid, its setting keeps the
    /// old value and the other settings are still reloaded.
    pub async fn reload(&self) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let Self(all) = self.clone();
        let reload = move || all.iter().map(|it| it.reload()).collect::<Vec<_>>();
        tokio::task::spawn_blocking(reload).await?.into_iter().collect()
    }
}

fn read_all(files: &[PathBuf]) -> Result<Vec<String>> {
    files.iter().map(|file| read_text(file)).collect()
}

fn digests_of(texts: &[String]) -> Vec<Digest> {
    texts.iter().map(|text| Digest::of(Algorithm::Sha256, text.as_bytes())).collect()
}

impl<T> Clone for Live<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Live<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Live").field(&self.0.files).finish()
    }
}

impl fmt::Debug for LiveFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LiveFiles").field(&self.0.len()).finish()
    }
}
