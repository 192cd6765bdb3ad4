//! Computes which tags and manifests a repository's retention rules remove. The computation changes
//! nothing, and is shared by real runs and dry runs.

use std::collections::{HashMap, HashSet};

use super::BATCH_SIZE;
use crate::error::Result;
use crate::services::hold::{Keeping, Span};
use crate::types::{Digest, Flag, Tag, Timestamp};

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct TagRow {
    pub name: Tag,
    pub digest: Digest,
    pub pushed_at: Timestamp,
    /// When the tag's manifest was last pulled.
    pub pulled_at: Timestamp,
}

impl TagRow {
    /// Returns the image that an attachment tag such as `sha256-<hex>.sig` refers to. An image that
    /// is tagged with its own digest is not an attachment.
    pub fn attached_to(&self) -> Option<Digest> {
        self.name.attached_to().filter(|image| *image != self.digest)
    }

    /// Whether the tag is its own manifest's digest, as in `sha256-<hex>`.
    fn is_own_digest(&self) -> bool {
        self.name.attached_to().as_ref() == Some(&self.digest)
    }
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct ManifestRow {
    pub digest: Digest,
    pub subject: Option<Digest>,
    pub touched_at: Timestamp,
    pub pulled_at: Timestamp,
    pub size: i64,
    /// Whether an index lists the manifest.
    pub is_child: Flag,
}

#[derive(Debug)]
pub struct Contents {
    /// Sorted by push time, newest first.
    pub tags: Vec<TagRow>,
    pub manifests: Vec<ManifestRow>,
}

#[derive(Default)]
pub struct Plan {
    pub tags: Vec<TagRow>,
    pub manifests: Vec<ManifestRow>,
}

/// Returns the tags and manifests to remove. A manifest touched after `grace_cutoff` is kept
/// regardless of the retention rules.
///
/// `children_of` returns the manifests that any of the given manifests list. They are loaded in batches,
/// because each index can list 10,000.
pub async fn plan<Children: Future<Output = Result<Vec<Digest>>>>(
    Contents { mut tags, mut manifests }: Contents,
    children_of: impl Fn(Vec<Digest>) -> Children,
    keeping: &Keeping,
    grace_cutoff: Timestamp,
    now: Timestamp,
) -> Result<Plan> {
    let Some(rules) = &keeping.retention else { return Ok(Plan::default()) };
    let within =
        |span: &Option<Span>, at| span.as_ref().is_some_and(|span| now - span.duration < at);
    let is_recent = |pushed_at: Timestamp, pulled_at| {
        within(&rules.keep_newer_than, pushed_at)
            || within(&rules.keep_pulled_within, pushed_at.max(pulled_at))
    };

    // A kept manifest also keeps the manifests that it lists, its referrers, and the manifests
    // attached to it by tag, such as signatures.
    let present: HashSet<_> = manifests.iter().map(|it| it.digest.clone()).collect();
    let image_of = |tag: &TagRow| tag.attached_to().filter(|image| present.contains(image));
    let referrers =
        manifests.iter().filter_map(|it| Some((it.subject.clone()?, it.digest.clone())));
    let attachments = tags.iter().filter_map(|tag| Some((image_of(tag)?, tag.digest.clone())));
    // `cosign copy` also tags each image and platform with its own digest. Such an alias is not a
    // release, so it only stays as long as its manifest does.
    let named = tags.iter().filter(|tag| !tag.is_own_digest()).map(|tag| &tag.digest);
    let children = manifests.iter().filter(|it| it.is_child.0).map(|it| &it.digest);
    let named: HashSet<_> = named.chain(children).cloned().collect();
    let is_alias = |tag: &TagRow| tag.is_own_digest() && named.contains(&tag.digest);
    let mut dependents = HashMap::<_, Vec<_>>::new();
    for (parent, dependent) in referrers.chain(attachments) {
        dependents.entry(parent).or_default().push(dependent);
    }

    let is_root =
        |it: &&ManifestRow| it.touched_at > grace_cutoff || is_recent(it.touched_at, it.pulled_at);
    let mut reached: Vec<_> =
        manifests.iter().filter(is_root).map(|it| it.digest.clone()).collect();
    // Images whose only tag is their digest are counted separately, so that they displace no release.
    let [mut release_slots, mut digest_slots] = [(); 2].map(|()| 0..rules.keep_last.unwrap_or(0));
    tags.retain(|tag| {
        let slots = if tag.is_own_digest() { &mut digest_slots } else { &mut release_slots };
        let is_among_last = tag.attached_to().is_none() && !is_alias(tag) && slots.next().is_some();
        let is_kept = image_of(tag).is_none()
            && (is_among_last
                || is_recent(tag.pushed_at, tag.pulled_at)
                || rules.keep_matching.matches(&tag.name)
                || keeping.is_immutable(&tag.name));
        if is_kept {
            reached.push(tag.digest.clone());
        }
        !is_kept
    });

    let (mut kept, mut unvisited) = (HashSet::new(), Vec::new());
    loop {
        unvisited.extend(reached.into_iter().filter(|digest| kept.insert(digest.clone())));
        let batch = unvisited.split_off(unvisited.len().saturating_sub(BATCH_SIZE));
        if batch.is_empty() {
            break;
        }
        reached = batch.iter().filter_map(|it| dependents.remove(it)).flatten().collect();
        reached.extend(children_of(batch).await?);
    }
    let followed =
        |tag: &TagRow| image_of(tag).or_else(|| is_alias(tag).then(|| tag.digest.clone()));
    tags.retain(|tag| followed(tag).is_none_or(|image| !kept.contains(&image)));
    manifests.retain(|it| !kept.contains(&it.digest));
    Ok(Plan { tags, manifests })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;
    use crate::services::hold::Retention;

    const NOW: Timestamp = Timestamp::from_millis(10_000);

    fn digest(n: usize) -> Digest {
        format!("sha256:{n:064}").parse().unwrap()
    }

    fn any_time() -> impl Strategy<Value = Timestamp> {
        (0..10_i64).prop_map(|seconds| Timestamp::from_millis(seconds * 1000))
    }

    prop_compose! {
        /// Generates manifests 0 to 7. A reference to manifest 8 is always dangling.
        fn any_contents()(
            manifests in prop::collection::vec((prop::option::of(0..9_usize), any_time(), any_time()), 8),
            tags in prop::collection::btree_map("[rv][0-3]|sha256-0{63}[0-8](\\.sig)?", (0..8_usize, any_time()), 0..8),
            children in prop::collection::vec((0..8_usize, 0..8_usize), 0..4),
        ) -> (Contents, Vec<(Digest, Digest)>) {
            let manifests: Vec<_> = manifests.into_iter().enumerate().map(|(n, (subject, touched_at, pulled_at))| {
                let is_child = Flag(children.iter().any(|(_, child)| *child == n));
                ManifestRow { digest: digest(n), subject: subject.map(digest), touched_at, pulled_at, size: 1, is_child }
            }).collect();
            let mut tags: Vec<_> = tags.into_iter().map(|(name, (n, pushed_at))| {
                TagRow { name: name.parse().unwrap(), digest: digest(n), pushed_at, pulled_at: manifests[n].pulled_at }
            }).collect();
            tags.sort_by_key(|tag| std::cmp::Reverse(tag.pushed_at));
            (Contents { tags, manifests }, children.into_iter().map(|(a, b)| (digest(a), digest(b))).collect())
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn keeps_exactly_the_content_that_a_rule_or_reference_protects((contents, children) in any_contents(), last in 0..3_u32, by_pull: bool) {
            let retention = Retention {
                keep_last: Some(last),
                keep_pulled_within: by_pull.then(|| "2s".parse().unwrap()),
                keep_matching: "v0".parse().unwrap(),
                ..Retention::default()
            };
            let keeping = Keeping { immutable_tags: "r0 sha*".parse().unwrap(), retention: Some(retention) };
            let (tags, manifests) = (contents.tags.clone(), contents.manifests.clone());
            let children_of = |batch: Vec<Digest>| {
                let listed = children.iter().filter(|(index, _)| batch.contains(index));
                std::future::ready(Ok(listed.map(|(_, child)| child.clone()).collect()))
            };
            let plan = plan(contents, children_of, &keeping, Timestamp::from_millis(8_500), NOW);
            let plan = plan.now_or_never().unwrap().unwrap();
            let stays = |it: &Digest| *it != digest(8) && plan.manifests.iter().all(|gone| gone.digest != *it);
            let tag_stays = |tag: &TagRow| plan.tags.iter().all(|gone| gone.name != tag.name);
            let is_fresh = |at: Timestamp| by_pull && at.millis() == 9000;

            let is_alias = |tag: &TagRow| tag.is_own_digest()
                && (tags.iter().any(|other| other.digest == tag.digest && !other.is_own_digest())
                    || children.iter().any(|(_, child)| *child == tag.digest));
            for tag in &tags {
                let rivals = tags.iter().filter(|it| {
                    it.attached_to().is_none() && !is_alias(it) && it.is_own_digest() == tag.is_own_digest()
                });
                let expected = match tag.attached_to() {
                    Some(image) if image != digest(8) => stays(&image),
                    _ => ["v0", "r0"].contains(&&*tag.name)
                        || rivals.take(last as usize).any(|it| it.name == tag.name)
                        || is_fresh(tag.pushed_at.max(tag.pulled_at))
                        || is_alias(tag) && stays(&tag.digest),
                };
                prop_assert_eq!(tag_stays(tag), expected, "{}", tag.name);
            }
            for it in &manifests {
                let has_reason = it.touched_at.millis() == 9000
                    || is_fresh(it.pulled_at)
                    || it.subject.as_ref().is_some_and(stays)
                    || children.iter().any(|(index, child)| *child == it.digest && stays(index))
                    || tags.iter().any(|tag| tag.digest == it.digest && tag_stays(tag));
                prop_assert_eq!(stays(&it.digest), has_reason, "{}", it.digest);
            }
        }
    }
}
