//! The Merkle search tree. Its shape follows from its keys alone, so anyone can rebuild it.
//!
//! It does no I/O. A change needs only the nodes around its key: the caller asks which are
//! [missing](Tree::missing_around), supplies them, and stores the [difference](Tree::difference).

use std::collections::{BTreeSet, HashMap};

use super::node::{Cut, height, take_first_subtree, take_last_subtree};
use super::{Block, Cid, Item, Node};
use crate::error::{Error, Result};

/// `None` where there are no keys.
type Subtree = Option<Cid>;

pub struct Tree {
    root: Cid,
    nodes: HashMap<Cid, Node>,
    /// Those that the caller already has.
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

    /// The way to a key and to its two neighbours, as far as is known. It is also the proof that
    /// the key is, or is not, there.
    pub fn around(&self, key: &str) -> Vec<Cid> {
        self.walk(|node| {
            let Cut { below, beyond_key, .. } = node.cut(key);
            below.into_iter().chain(beyond_key.flatten()).collect()
        })
    }

    pub fn missing_around(&self, key: &str) -> Option<Cid> {
        self.around(key).into_iter().find(|cid| !self.nodes.contains_key(cid))
    }

    /// With no value, the key is removed.
    pub fn set(&mut self, key: &str, value: Option<Cid>) -> Result<()> {
        let root_layer = self.node(&self.root)?.layer();
        let mut root = root_layer.map(|_| self.root);
        root = match value {
            None => self.remove(root, key)?,
            Some(value) => {
                let layer = root_layer.unwrap_or(height(key));
                for _ in layer..height(key) {
                    root = self.keep([subtree(root)])?;
                }
                self.insert(root, layer.max(height(key)), key, value)?
            }
        };
        while let [Item::Subtree(only)] = self.items(root)?[..] {
            root = Some(only);
        }
        self.root = root.map_or_else(|| self.remember(Node::default()), Ok)?;
        Ok(())
    }

    pub fn difference(&self) -> Difference {
        let reached = self.walk(|node| node.0.iter().filter_map(Item::subtree).collect());
        let live: BTreeSet<_> =
            reached.into_iter().filter(|cid| self.nodes.contains_key(cid)).collect();
        Difference { created: &live - &self.supplied, dropped: &self.supplied - &live }
    }

    fn walk(&self, onward: impl Fn(&Node) -> Vec<Cid>) -> Vec<Cid> {
        let (mut ahead, mut reached) = (vec![self.root], Vec::new());
        while let Some(cid) = ahead.pop() {
            ahead.extend(self.nodes.get(&cid).into_iter().flat_map(&onward));
            reached.push(cid);
        }
        reached
    }

    fn insert(&mut self, tree: Subtree, layer: u32, key: &str, value: Cid) -> Result<Subtree> {
        let Cut { before, below, beyond_key, after } = Node(self.items(tree)?).cut(key);
        if layer > height(key) {
            let below = self.insert(below, layer - 1, key, value)?;
            return self.keep([before, subtree(below), after]);
        }
        let (lower, higher) = match beyond_key {
            Some(higher) => (below, higher),
            None => self.split(below, key)?,
        };
        self.keep([
            before,
            subtree(lower),
            vec![Item::Leaf(key.to_owned(), value)],
            subtree(higher),
            after,
        ])
    }

    fn remove(&mut self, tree: Subtree, key: &str) -> Result<Subtree> {
        let Some(cid) = tree else { return Ok(None) };
        let Cut { before, below, beyond_key, after } = self.node(&cid)?.cut(key);
        let middle = match beyond_key {
            Some(higher) => self.join(below, higher)?,
            None => self.remove(below, key)?,
        };
        self.keep([before, subtree(middle), after])
    }

    /// Into what is lower than a key that it does not have, and what is higher.
    fn split(&mut self, tree: Subtree, key: &str) -> Result<(Subtree, Subtree)> {
        let Some(cid) = tree else { return Ok((None, None)) };
        let Cut { before, below, after, .. } = self.node(&cid)?.cut(key);
        let (lower, higher) = self.split(below, key)?;
        Ok((self.keep([before, subtree(lower)])?, self.keep([subtree(higher), after])?))
    }

    fn join(&mut self, lower: Subtree, higher: Subtree) -> Result<Subtree> {
        if lower.is_none() || higher.is_none() {
            return Ok(lower.or(higher));
        }
        let (mut before, mut after) = (self.items(lower)?, self.items(higher)?);
        let middle = self.join(take_last_subtree(&mut before), take_first_subtree(&mut after))?;
        self.keep([before, subtree(middle), after])
    }

    fn keep<const N: usize>(&mut self, parts: [Vec<Item>; N]) -> Result<Subtree> {
        let items = parts.concat();
        (!items.is_empty()).then(|| self.remember(Node(items))).transpose()
    }

    fn remember(&mut self, node: Node) -> Result<Cid> {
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

    /// The specification's definition, with no regard for changes: gives every node's CID.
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
