//! Settings that come from files, and change when those do.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use super::read_text;
use crate::error::{Error, Result};
use crate::types::{Algorithm, Digest};

/// Ask it each time that the value is needed.
pub struct Live<T>(Arc<Watched<T>>);

type Build<T> = Box<dyn Fn(&[String]) -> Result<T> + Send + Sync>;

struct Watched<T> {
    value: RwLock<Arc<T>>,
    files: Vec<PathBuf>,
    /// Of the texts that `value` was built from.
    digests: Mutex<Vec<Digest>>,
    build: Build<T>,
}

/// Every live setting that has a file behind it.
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

    /// `build` is given the files' texts, in order.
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
    /// By content, since a mounted secret changes by a link, and a renewal can keep a file's time.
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

    /// A file that is missing, half written or wrong leaves its setting as it was, and holds up no other.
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
