//! The Merkle search tree that indexes a repository's records. The tree's shape depends only on its
//! keys, so anyone can rebuild it.
//!
//! This module does no I/O. A change needs only the nodes around the changed key. The caller loads
//! each node that [`Tree::first_missing_node`] names, passes it to [`Tree::supply`], makes the
//! change, and stores the result of [`Tree::difference`].

use std::collections::{BTreeSet, HashMap};

use super::node::{Split, height, take_first_subtree, take_last_subtree};
use super::{Block, Cid, Item, Node};
use crate::error::{Error, Result};

/// The CID of a subtree's root node, or `None` for an empty subtree.
type Subtree = Option<Cid>;

pub struct Tree {
    root: Cid,
    nodes: HashMap<Cid, Node>,
    /// The nodes that the caller loaded from storage, as opposed to nodes created by changes.
    supplied: BTreeSet<Cid>,
}

pub struct Difference {
    pub created: BTreeSet<Cid>,
    pub dropped: BTreeSet<Cid>,
}

impl Tree {
    pub fn at(root: Cid) -> Self {
        Self { root, nodes: HashMap::new(), supplied: BTreeSet::new() }
    }

    pub fn root(&self) -> Cid {
        self.root
    }

    pub fn supply(&mut self, block: &Block) -> Result<()> {
        self.supplied.insert(block.cid);
        self.nodes.insert(block.cid, Node::read(block)?);
        Ok(())
    }

    pub fn block(&self, cid: &Cid) -> Result<Block> {
        self.node(cid)?.block()
    }

    /// Returns the nodes on the paths from the root to `key` and its two neighbouring keys. Each
    /// path stops at the first node that is not loaded. The complete paths prove whether `key` is
    /// present.
    pub fn around(&self, key: &str) -> Vec<Cid> {
        self.walk(|node| {
            let Split { below, after_key, .. } = node.split_at_key(key);
            below.into_iter().chain(after_key.flatten()).collect()
        })
    }

    pub fn missing_around(&self, key: &str) -> Option<Cid> {
        self.around(key).into_iter().find(|cid| !self.nodes.contains_key(cid))
    }

    /// Inserts or updates `key`, or removes it if `value` is `None`.
    pub fn set(&mut self, key: &str, value: Option<Cid>) -> Result<()> {
        let root_layer = self.node(&self.root)?.layer();
        let mut root = root_layer.map(|_| self.root);
        root = match value {
            None => self.remove(root, key)?,
            Some(value) => {
                let layer = root_layer.unwrap_or(height(key));
                for _ in layer..height(key) {
                    root = self.store_subtree([subtree(root)])?;
                }
                self.insert(root, layer.max(height(key)), key, value)?
            }
        };
        while let [Item::Subtree(only)] = self.items(root)?[..] {
            root = Some(only);
        }
        self.root = root.map_or_else(|| self.store_node(Node::default()), Ok)?;
        Ok(())
    }

    pub fn difference(&self) -> Difference {
        let reached = self.walk(|node| node.0.iter().filter_map(Item::subtree).collect());
        let live: BTreeSet<_> =
            reached.into_iter().filter(|cid| self.nodes.contains_key(cid)).collect();
        Difference { created: &live - &self.supplied, dropped: &self.supplied - &live }
    }

    fn walk(&self, children: impl Fn(&Node) -> Vec<Cid>) -> Vec<Cid> {
        let (mut stack, mut reached) = (vec![self.root], Vec::new());
        while let Some(cid) = stack.pop() {
            stack.extend(self.nodes.get(&cid).into_iter().flat_map(&children));
            reached.push(cid);
        }
        reached
    }

    fn insert(&mut self, tree: Subtree, layer: u32, key: &str, value: Cid) -> Result<Subtree> {
        let Split { before, below, after_key, after } = Node(self.items(tree)?).split_at_key(key);
        if layer > height(key) {
            let below = self.insert(below, layer - 1, key, value)?;
            return self.store_subtree([before, subtree(below), after]);
        }
        let (lower, higher) = match after_key {
            Some(higher) => (below, higher),
            None => self.split(below, key)?,
        };
        self.store_subtree([
            before,
            subtree(lower),
            vec![Item::Leaf(key.to_owned(), value)],
            subtree(higher),
            after,
        ])
    }

    fn remove(&mut self, tree: Subtree, key: &str) -> Result<Subtree> {
        let Some(cid) = tree else { return Ok(None) };
        let Split { before, below, after_key, after } = self.node(&cid)?.split_at_key(key);
        let middle = match after_key {
            Some(higher) => self.join(below, higher)?,
            None => self.remove(below, key)?,
        };
        self.store_subtree([before, subtree(middle), after])
    }

    /// Splits a subtree that does not contain `key` into the keys below `key` and the keys above
    /// it.
    fn split(&mut self, tree: Subtree, key: &str) -> Result<(Subtree, Subtree)> {
        let Some(cid) = tree else { return Ok((None, None)) };
        let Split { before, below, after, .. } = self.node(&cid)?.split_at_key(key);
        let (lower, higher) = self.split(below, key)?;
        Ok((
            self.store_subtree([before, subtree(lower)])?,
            self.store_subtree([subtree(higher), after])?,
        ))
    }

    fn join(&mut self, lower: Subtree, higher: Subtree) -> Result<Subtree> {
        if lower.is_none() || higher.is_none() {
            return Ok(lower.or(higher));
        }
        let (mut before, mut after) = (self.items(lower)?, self.items(higher)?);
        let middle = self.join(take_last_subtree(&mut before), take_first_subtree(&mut after))?;
        self.store_subtree([before, subtree(middle), after])
    }

    fn store_subtree<const N: usize>(&mut self, parts: [Vec<Item>; N]) -> Result<Subtree> {
        let items = parts.concat();
        (!items.is_empty()).then(|| self.store_node(Node(items))).transpose()
    }

    fn store_node(&mut self, node: Node) -> Result<Cid> {
        let cid = node.block()?.cid;
        self.nodes.insert(cid, node);
        Ok(cid)
    }

    fn items(&self, tree: Subtree) -> Result<Vec<Item>> {
        tree.map_or(Ok(Vec::new()), |cid| Ok(self.node(&cid)?.0.clone()))
    }

    fn node(&self, cid: &Cid) -> Result<&Node> {
        self.nodes.get(cid).ok_or_else(|| Error::internal("a node of the tree was not supplied"))
    }
}

fn subtree(tree: Subtree) -> Vec<Item> {
    tree.map(Item::Subtree).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    /// Builds a tree from scratch, as the specification defines it. Returns the root's CID and adds
    /// every node's CID to `all`.
    fn build(leaves: &[(String, Cid)], layer: u32, all: &mut BTreeSet<Cid>) -> Cid {
        let mut items = Vec::new();
        for run in leaves.chunk_by(|a, b| height(&a.0) < layer && height(&b.0) < layer) {
            items.push(match run {
                [(key, value)] if height(key) == layer => Item::Leaf(key.clone(), *value),
                _ => Item::Subtree(build(run, layer - 1, all)),
            });
        }
        let cid = Node(items).block().unwrap().cid;
        all.insert(cid);
        cid
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 48, ..crate::types::seeded() })]

        #[test]
        fn any_changes_leave_exactly_the_nodes_of_a_tree_built_afresh(
            salt: u8,
            commits in prop::collection::vec(prop::collection::vec((0..48_u8, prop::option::of(0..2_u8)), 1..5), 1..40),
        ) {
            let empty = Node::default().block().unwrap();
            let (mut root, mut stored, mut model) = (empty.cid, BTreeMap::from([(empty.cid, empty)]), BTreeMap::new());
            for commit in commits {
                let mut tree = Tree::at(root);
                for (key, value) in commit {
                    let (key, value) = (format!("{salt}/{key}"), value.map(|it| Block::of(&it).unwrap().cid));
                    while let Some(cid) = tree.missing_around(&key) {
                        tree.supply(&stored[&cid]).unwrap();
                    }
                    tree.set(&key, value).unwrap();
                    model.insert(key, value);
                }
                let Difference { created, dropped } = tree.difference();
                stored.retain(|cid, _| !dropped.contains(cid));
                stored.extend(created.iter().map(|cid| (*cid, tree.block(cid).unwrap())));
                root = tree.root();

                let leaves: Vec<_> = model.iter().filter_map(|(key, value)| Some((key.clone(), (*value)?))).collect();
                let (top, mut all) = (leaves.iter().map(|(key, _)| height(key)).max().unwrap_or(0), BTreeSet::new());
                prop_assert_eq!(root, build(&leaves, top, &mut all));
                prop_assert_eq!(stored.keys().copied().collect::<BTreeSet<_>>(), all);
            }
        }
    }
}
