//! Restricts which modules can construct an actor.
//!
//! Rust's visibility rules cannot say "only `cli` may construct this `policy` type". So the module
//! that is allowed to do so implements [`Sealable`] for the type, and names a key type whose
//! constructor is private to that module. A type can implement a trait only once, so no other module
//! can name a different key.

use std::ops::Deref;
use std::sync::Arc;

pub trait Sealable {
    type Key;
}

/// A read-only value that was created by the owner of `T`'s key. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Sealed<T>(Arc<T>);

impl<T: Sealable> Sealed<T> {
    pub fn new(value: T, _: T::Key) -> Self {
        Self(Arc::new(value))
    }
}

#[cfg(test)]
impl<T> Sealed<T> {
    pub(super) fn for_test(value: T) -> Self {
        Self(Arc::new(value))
    }
}

impl<T> Deref for Sealed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
