//! Containers for JSON that anyone may have pushed. Each keeps a limited amount, and reads `null` as empty.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

const MAX_PAIRS: usize = 200;

/// The first `N` bytes of a string, and an ellipsis if there were more.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Short<const N: usize = 200>(Box<str>);

impl<const N: usize> From<&str> for Short<N> {
    fn from(text: &str) -> Self {
        match text.split_at(text.floor_char_boundary(N)) {
            (whole, "") => Self(whole.into()),
            (start, _) => Self(format!("{start}…").into()),
        }
    }
}

impl<const N: usize> Deref for Short<N> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<const N: usize> fmt::Display for Short<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de, const N: usize> Deserialize<'de> for Short<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Option::<String>::deserialize(deserializer)?.unwrap_or_default().as_str().into())
    }
}

/// Something that the items of an array are added to one by one, so that the array is never in memory.
pub trait Accumulate: Default {
    type Item;

    fn add(&mut self, item: Self::Item);
}

/// Reads an array into `A`.
#[derive(Clone, Default)]
pub struct Each<A>(pub A);

impl<'de, A: Accumulate<Item: Deserialize<'de>>> Deserialize<'de> for Each<A> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ArrayVisitor(PhantomData)).map(Self)
    }
}

struct ArrayVisitor<A>(PhantomData<A>);

impl<'de, A: Accumulate<Item: Deserialize<'de>>> Visitor<'de> for ArrayVisitor<A> {
    type Value = A;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_unit<E>(self) -> Result<A, E> {
        Ok(A::default())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<A, S::Error> {
        let mut all = A::default();
        while let Some(item) = items.next_element()? {
            all.add(item);
        }
        Ok(all)
    }
}

/// The first `N` items of an array, and the number of all of them.
#[derive(Clone, Debug)]
pub struct First<T, const N: usize> {
    pub items: Vec<T>,
    pub count: usize,
}

impl<T, const N: usize> First<T, N> {
    pub fn omitted(&self) -> usize {
        self.count - self.items.len()
    }
}

impl<T, const N: usize> Default for First<T, N> {
    fn default() -> Self {
        Self { items: Vec::new(), count: 0 }
    }
}

impl<T, const N: usize> Deref for First<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T, const N: usize> Accumulate for First<T, N> {
    type Item = T;

    fn add(&mut self, item: T) {
        self.count += 1;
        if self.items.len() < N {
            self.items.push(item);
        }
    }
}

impl<'de, T: Deserialize<'de>, const N: usize> Deserialize<'de> for First<T, N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Each::deserialize(deserializer).map(|Each(first)| first)
    }
}

/// The first 200 annotations or labels.
#[derive(Clone, Debug, Default)]
pub struct Pairs(BTreeMap<Short, String>);

impl Pairs {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(&name.into())
            .map(|value| value.as_str())
            .filter(|value| !value.trim().is_empty())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Short, Short<2000>)> {
        self.0.iter().map(|(name, value)| (name, value.as_str().into()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'de> Deserialize<'de> for Pairs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Pairs {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(name) = map.next_key()? {
            match self.0.len() < MAX_PAIRS {
                true => {
                    drop(self.0.insert(name, map.next_value::<Option<_>>()?.unwrap_or_default()))
                }
                false => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(self)
    }
}
