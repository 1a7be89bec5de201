//! The simulated bucket. It sees every write at the instant that it lands, and so can check what
//! no client could: that the head never reaches a missing object, even for a moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use hashlake_protocol::head::{Bounds, HEAD, Head};
use hashlake_protocol::manifest::{Link, Manifest};
use hashlake_protocol::pack::Bundle;

use crate::Sabotage;

#[derive(Clone)]
pub struct Object {
    pub bytes: Bytes,
    pub version: u64,
    pub time: i64,
}

#[derive(Default)]
pub struct Bucket {
    pub objects: BTreeMap<String, Object>,
    /// Every commit that a head has ever led to, by number.
    pub commits: BTreeMap<u64, Arc<Manifest>>,
    pub violations: Vec<String>,
    sabotage: Option<Sabotage>,
    versions: u64,
    sequence: u64,
    /// The highest that any head has had.
    bounds: Bounds,
    manifests: BTreeMap<String, Arc<Manifest>>,
    /// The keys that the current head reaches.
    needed: BTreeSet<String>,
}

impl Bucket {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        Self { sabotage, ..Self::default() }
    }

    pub fn put(&mut self, key: &str, mut bytes: Bytes, time: i64) -> u64 {
        if key == HEAD {
            let head = Head::decode(&bytes).expect("writers store only whole heads");
            self.witness(&head);
            bytes = self.sabotage.map_or(bytes, |sabotage| sabotage.spoil(head).encode());
        }
        self.versions += 1;
        self.objects.insert(key.to_owned(), Object { bytes, version: self.versions, time });
        self.versions
    }

    pub fn delete(&mut self, key: &str) {
        if self.objects.remove(key).is_some() && self.needed.contains(key) {
            self.violations.push(format!("{key} was deleted while the head reaches it"));
        }
    }

    /// An object that nothing reaches. A lost swap's manifests may be stamped ahead of the head, and
    /// do not count until it has passed them.
    pub fn garbage(&self) -> Option<&String> {
        let is_ahead = |key: &str| {
            let stamp = key.strip_prefix("manifests/").and_then(|name| name.split_once('.'));
            stamp.is_some_and(|(_, stamp)| stamp.parse().is_ok_and(|it: u64| it >= self.sequence))
        };
        let mut keys = self.objects.keys().filter(|key| *key != HEAD && !key.starts_with("probe/"));
        keys.find(|key| !self.needed.contains(*key) && !is_ahead(key))
    }

    /// Follows the rules of `spec/timeline.md` afresh, with none of the collector's code.
    fn witness(&mut self, head: &Head) {
        let (fence, floor) = (head.bounds.fence, head.bounds.floor);
        // Until the bounds rise, whatever an earlier head reached is still kept.
        if fence > self.bounds.fence || floor > self.bounds.floor {
            self.bounds =
                Bounds { fence: fence.max(self.bounds.fence), floor: floor.max(self.bounds.floor) };
            self.needed.clear();
        }
        self.sequence = head.sequence;
        let tip = Manifest::decode(&head.manifest).expect("a head holds a whole manifest");
        let inline = tip.link(&head.manifest);
        self.manifests.insert(inline.key(), Arc::new(tip));

        let branches = head.branches.values().flat_map(|branch| [branch.tip, branch.base]);
        let mut links: Vec<Link> = branches.chain(head.tags.values().copied()).collect();
        links.push(inline);
        let (mut reached, mut bundles) = (Vec::new(), Vec::from_iter(head.keys.older));
        while let Some(link) = links.pop() {
            let key = link.key();
            reached.extend((link != inline).then(|| key.clone()));
            if self.needed.insert(key.clone())
                && let Some(manifest) = self.manifest(&key)
            {
                if manifest.id.number() > self.bounds.floor {
                    links.extend(manifest.parent().into_iter().chain(&manifest.merged));
                }
                if manifest.sequence > self.bounds.fence {
                    links.extend(&manifest.released);
                }
                bundles.extend(manifest.registry.stored());
            }
        }
        for stored in bundles {
            let key = stored.key();
            let root = self.objects.get(&key).filter(|_| stored.packs > 0);
            let bundle = root.and_then(|root| Bundle::decode(stored, root.bytes.clone()).ok());
            reached.extend(bundle.iter().flat_map(Bundle::packs).map(|pack| pack.key()));
            reached.push(key);
        }

        if let Some(key) = reached.iter().find(|key| !self.objects.contains_key(*key)) {
            self.violations.push(format!("head {} reaches the missing {key}", head.sequence));
        }
        self.needed.extend(reached);
        self.record_commits(head, &inline.key());
    }

    /// A swap may both add commits and let them go, so this ignores the bounds.
    fn record_commits(&mut self, head: &Head, inline: &str) {
        let mut keys: Vec<_> = head.branches.values().map(|branch| branch.tip.key()).collect();
        keys.push(inline.to_owned());
        let mut seen = BTreeSet::new();
        while let Some(key) = keys.pop() {
            let Some(manifest) = self.manifest(&key).filter(|_| seen.insert(key)) else { continue };
            let is_new = self.commits.insert(manifest.id.number(), manifest.clone()).is_none();
            let parent = manifest.parent().filter(|_| is_new);
            keys.extend(parent.into_iter().chain(&manifest.released).map(Link::key));
        }
    }

    fn manifest(&mut self, key: &str) -> Option<Arc<Manifest>> {
        if !self.manifests.contains_key(key) {
            let manifest = Manifest::decode(&self.objects.get(key)?.bytes).ok()?;
            self.manifests.insert(key.to_owned(), Arc::new(manifest));
        }
        self.manifests.get(key).cloned()
    }
}
