//! The simulated bucket. It sees every write at the instant that it lands, and so can check what no
//! client could: that the head never refers to a missing object, even for a moment.
//!
//! No other module knows the formats of heads and manifests.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use hashlake_memory::blob;
use hashlake_protocol::cbor;
use hashlake_protocol::head::{Bounds, DEFAULT_BRANCH, Head};
use hashlake_protocol::manifest::{Link, Manifest, Nonce};
use hashlake_protocol::memory::decode_references;
use hashlake_protocol::pack::{Bundle, Extent, Stored};
use hashlake_protocol::paged::{Inline, Page};
use hashlake_protocol::registry::Registry;

use crate::Violation;
use crate::bucket_log::{BucketLog, HeadState, Landed, Number, Storage, Time, Tip};
use crate::client_log::CallId;
use crate::contents::{DatasetId, Settings, TRACKS};

pub use hashlake_protocol::head::HEAD;

/// The folders in which a collector may leave objects that the head does not reach.
const UNCOLLECTED: [&str; 2] = ["probe/", "heads/"];

/// A safeguard to disable, to prove that the simulator detects its absence. The bucket does this by
/// blanking part of each head that it stores, so the SDK needs no switch for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// Writers never see the collector's watermark.
    Watermark,
    /// Writers cannot find their receipts, so cannot tell whether a commit landed.
    ReadBack,
}

impl Sabotage {
    fn spoil(self, mut head: Head) -> Head {
        match self {
            Self::Watermark => head.bounds = Bounds::default(),
            Self::ReadBack => head.receipts.latest.iter_mut().for_each(|it| it.nonce = Nonce(0)),
        }
        head
    }
}

#[derive(Clone)]
pub struct Object {
    pub bytes: Bytes,
    pub version: u64,
    pub time: Time,
}

#[derive(Default)]
pub struct Bucket {
    pub objects: BTreeMap<String, Object>,
    /// Every object that it has ever held.
    pub archive: BTreeMap<String, Bytes>,
    pub bucket_log: BucketLog,
    pub violations: Vec<Violation>,
    sabotage: Option<Sabotage>,
    versions: u64,
    head: Option<Head>,
    /// The highest bounds that any head has had.
    bounds: Bounds,
    manifests: BTreeMap<String, Arc<Manifest>>,
    /// A manifest of each commit in the bucket's log.
    commits: BTreeMap<Number, Arc<Manifest>>,
    /// The keys that the current head reaches.
    needed: BTreeSet<String>,
}

impl Bucket {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        Self { sabotage, ..Self::default() }
    }

    pub fn put(&mut self, key: &str, mut bytes: Bytes, time: Time) -> u64 {
        if key == HEAD {
            let head = Head::decode(&bytes).expect("writers store only whole heads");
            self.check_head(&head, time);
            bytes = self.sabotage.map_or(bytes, |sabotage| sabotage.spoil(head.clone()).encode());
            self.head = Some(head);
        } else if key.starts_with("waiting/") {
            let call = CallId::find(&String::from_utf8_lossy(&bytes));
            self.bucket_log.queued.extend(call.map(|call| (call, time)));
        } else {
            self.archive.insert(key.to_owned(), bytes.clone());
        }
        self.versions += 1;
        self.objects.insert(key.to_owned(), Object { bytes, version: self.versions, time });
        self.versions
    }

    pub fn delete(&mut self, key: &str) {
        if self.objects.remove(key).is_some() && self.needed.contains(key) {
            let detail = format!("{key} was deleted while the head reaches it");
            self.violations.push(Violation::new("missing-object", detail));
        }
    }

    /// An object that the head does not reach, if there is one. The objects of a lost
    /// compare-and-swap may be stamped ahead of the head, and do not count until it has passed
    /// them.
    pub fn garbage(&self) -> Option<&String> {
        let Head { sequence, first_stamp, .. } = *self.head.as_ref()?;
        let is_ahead = |key: &str| {
            let stamp = key.rsplit_once('.').and_then(|(_, stamp)| stamp.parse::<u64>().ok());
            match key.split_once('/') {
                Some(("manifests", _)) => stamp >= Some(sequence),
                Some(("objects", _)) => stamp >= Some(first_stamp + sequence),
                _ => false,
            }
        };
        let is_exempt = |key: &str| key == HEAD || UNCOLLECTED.iter().any(|it| key.starts_with(it));
        let mut keys = self.objects.keys();
        keys.find(|key| !self.needed.contains(*key) && !is_exempt(key) && !is_ahead(key))
    }

    /// For each commit in order, a synthetic head that has it at the tip of the default branch.
    /// Their sequences ascend, so one handle can refresh through them all.
    pub fn heads_for_audit(&self) -> Vec<(Number, Bytes)> {
        let Some(head) = &self.head else { return Vec::new() };
        let head_for = |(&number, manifest): (&Number, &Arc<Manifest>)| {
            let bare = Head::new(head.store, head.time, manifest.encode().into());
            (number, Head { sequence: head.sequence + number, ..bare }.encode())
        };
        self.commits.iter().map(head_for).collect()
    }

    fn check_head(&mut self, head: &Head, time: Time) {
        let (watermark, floor) = (head.bounds.watermark, head.bounds.floor);
        // Until the bounds rise, whatever an earlier head reached is still kept.
        if watermark > self.bounds.watermark || floor > self.bounds.floor {
            self.bounds = Bounds {
                watermark: watermark.max(self.bounds.watermark),
                floor: floor.max(self.bounds.floor),
            };
            self.needed.clear();
        }
        // The older keys and the pages of counters have no grace period: they are needed only while
        // the head names them.
        for own in self.head.iter().flat_map(|it| it.keys.older.iter().chain(it.paged_ids.stored()))
        {
            self.needed.remove(&own.key());
        }
        let tip = Manifest::decode(&head.manifest).expect("a head holds a whole manifest");
        let inline = tip.link(&head.manifest);
        self.manifests.insert(inline.key(), Arc::new(tip));

        let reached = self.reach(head, inline);
        if let Some(key) = reached.iter().find(|key| !self.objects.contains_key(*key)) {
            let detail = format!("head {} reaches the missing {key}", head.sequence);
            self.violations.push(Violation::new("missing-object", detail));
        }
        self.needed.extend(reached);
        self.record_commits(head, inline, time);
        self.record_head_state(head, inline, time);
    }

    /// The keys that a head needs, skipping manifests that are already known to be needed. It
    /// implements `spec/timeline.md` independently, with none of the collector's code.
    fn reach(&mut self, head: &Head, inline: Link) -> Vec<String> {
        let branches = head.branches.values().map(|it| &it.tip).chain(&head.bases);
        let mut links: Vec<Link> =
            branches.chain(head.tags.values().map(|tag| &tag.0)).copied().collect();
        links.push(inline);
        let mut bundles = Vec::from_iter(head.keys.older.into_iter().chain(head.ancestry));
        bundles.extend(head.paged_ids.stored());
        let (mut reached, mut parts) = (Vec::new(), Vec::new());
        while let Some(link) = links.pop() {
            let key = link.key();
            reached.extend((link != inline).then(|| key.clone()));
            if self.needed.insert(key.clone())
                && let Some(manifest) = self.manifest(&key)
            {
                if manifest.id.number() > self.bounds.floor {
                    links.extend(manifest.parent().into_iter().chain(&manifest.merged));
                }
                if manifest.sequence > self.bounds.watermark {
                    links.extend(&manifest.released);
                }
                let pages = || manifest.registry.paged.stored();
                let paged: Vec<_> = pages().filter_map(|page| self.tracks_in(page)).collect();
                bundles.extend(pages());
                for registry in paged.iter().chain([&manifest.registry]) {
                    parts.extend(
                        registry.bundles().map(|(stored, freed)| (*stored, freed.to_vec())),
                    );
                    let holds = registry.references();
                    bundles.extend(
                        holds.filter_map(|(layer, list)| self.referenced_by(layer, list)).flatten(),
                    );
                }
            }
        }
        for (stored, freed) in bundles.into_iter().map(|it| (it, Vec::new())).chain(parts) {
            let bundle = (stored.packs > 0).then(|| self.bundle(stored)).flatten();
            reached
                .extend(bundle.iter().flat_map(|it| it.packs_but(&freed)).map(|pack| pack.key()));
            reached.push(stored.key());
        }
        reached
    }

    /// The tracks of a page, unless it is missing.
    fn tracks_in(&self, page: &Stored) -> Option<Registry> {
        let page = Page::decode(&self.objects.get(&page.key())?.bytes).ok()?;
        let mut tracks = Registry::default();
        page.iter().try_for_each(|(name, entry)| tracks.insert_encoded(name, entry)).ok()?;
        Some(tracks)
    }

    /// The bundles that a memory's layer refers to, unless the layer is itself missing.
    fn referenced_by(&self, layer: &Stored, list: Extent) -> Option<Vec<Stored>> {
        let object = self.bundle(*layer)?.object_of(&list).ok()?;
        let (bytes, range) = (&self.objects.get(&object.key())?.bytes, list.range());
        decode_references(bytes.get(range.start as usize..range.end as usize)?, layer).ok()
    }

    fn bundle(&self, stored: Stored) -> Option<Bundle> {
        Bundle::decode(stored, self.objects.get(&stored.key())?.bytes.clone()).ok()
    }

    fn manifest(&mut self, key: &str) -> Option<Arc<Manifest>> {
        if !self.manifests.contains_key(key) {
            let manifest = Manifest::decode(self.archive.get(key)?).ok()?;
            self.manifests.insert(key.to_owned(), Arc::new(manifest));
        }
        self.manifests.get(key).cloned()
    }

    /// Records new commits. One head may both add commits and expire them, so this ignores the
    /// bounds.
    fn record_commits(&mut self, head: &Head, inline: Link, time: Time) {
        let before = self.head.as_ref().map(|head| head.sequence);
        let mut links: Vec<_> = head.branches.values().map(|branch| branch.tip).collect();
        links.extend(head.tags.values().map(|tag| tag.0).chain([inline]));
        while let Some(link) = links.pop() {
            let is_new = Some(link.sequence) > before;
            let Some(manifest) = is_new.then(|| self.manifest(&link.key())).flatten() else {
                continue;
            };
            links.extend(&manifest.released);
            if link.sequence == link.number && !self.commits.contains_key(&link.number) {
                links.extend(manifest.parent());
                self.bucket_log.commits.insert(link.number, landed(&manifest, time));
                self.commits.insert(link.number, manifest);
            }
        }
    }

    fn record_head_state(&mut self, head: &Head, inline: Link, time: Time) {
        let others = head.branches.iter().map(|(name, branch)| {
            (name.clone(), Tip { commit: branch.tip.number, created: branch.created })
        });
        let default = (DEFAULT_BRANCH.to_owned(), Tip { commit: inline.number, created: 0 });
        self.bucket_log.head_states.push(HeadState {
            time,
            branches: others.chain([default]).collect(),
            tags: head.tags.iter().map(|(name, tag)| (name.clone(), tag.0.number)).collect(),
            watermarked: self.bounds.watermark > 0,
            floored: self.bounds.floor > 0,
        });
    }
}

fn landed(manifest: &Manifest, time: Time) -> Landed {
    let tracks = TRACKS.into_iter().filter_map(|name| {
        let track = manifest.registry.tracks.get(name)?;
        let settings = Settings {
            keywords: track.shape.keywords.clone(),
            cells: track.shape.vectors.first().and_then(|it| it.indexing.cells),
        };
        let (digest, pieces) = (blake3::hash(&cbor::encode(track)), track.segments.len());
        Some((DatasetId::Track(name), Storage { digest, pieces, settings }))
    });
    let memories = manifest.registry.memories.iter().map(|(name, memory)| {
        let dataset = if name == blob::MEMORY { DatasetId::Blobs } else { DatasetId::Documents };
        let (digest, pieces) = (blake3::hash(&cbor::encode(memory)), memory.layers.len());
        (dataset, Storage { digest, pieces, settings: Settings::default() })
    });
    Landed {
        id: manifest.id,
        time,
        parent: manifest.parent().map(|link| link.number),
        merged: manifest.merged.map(|link| link.number),
        message: manifest.message.clone(),
        datasets: tracks.chain(memories).collect(),
    }
}
