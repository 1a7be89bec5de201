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
use hashlake_protocol::track::{Entry, Track};

use crate::bucket_log::{BucketLog, HeadState, Landed, Number, Storage, Time, Tip};
use crate::client_log::CallId;
use crate::contents::{DatasetId, Settings, TRACKS, track_named};
use crate::{Coverage, Violation};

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
    pub coverage: Coverage,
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
    /// The tracks of each page that has been decoded.
    pages: BTreeMap<String, Arc<Registry>>,
    /// The manifest at each branch's tip, by the sequence at which the branch was made.
    tips: BTreeMap<u64, Arc<Manifest>>,
    /// The key of each pack that has been freed, and that of its segment.
    freed: BTreeMap<String, String>,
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
        if self.objects.remove(key).is_none() {
            return;
        }
        let is_freed = self.freed.get(key).is_some_and(|segment| self.needed.contains(segment));
        self.coverage.collected_packs += u64::from(is_freed);
        if self.needed.contains(key) {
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
        self.record_coverage(head, inline);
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
                let paged = self.pages_of(&manifest);
                bundles.extend(manifest.registry.paged.stored());
                for registry in paged.iter().map(Arc::as_ref).chain([&manifest.registry]) {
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
            if let Some(bundle) = bundle.as_ref().filter(|_| !freed.is_empty()) {
                let kept = BTreeSet::from_iter(bundle.packs_but(&freed).map(|pack| pack.key()));
                let all = bundle.packs_but(&[]).map(|pack| pack.key());
                self.freed.extend(all.filter(|it| !kept.contains(it)).map(|it| (it, stored.key())));
                self.coverage.freed_packs = self.freed.len() as u64;
            }
            reached
                .extend(bundle.iter().flat_map(|it| it.packs_but(&freed)).map(|pack| pack.key()));
            reached.push(stored.key());
        }
        reached
    }

    /// The tracks of each of a manifest's pages that was ever stored.
    fn pages_of(&mut self, manifest: &Manifest) -> Vec<Arc<Registry>> {
        manifest.registry.paged.stored().filter_map(|page| self.tracks_in(&page.key())).collect()
    }

    fn tracks_in(&mut self, key: &str) -> Option<Arc<Registry>> {
        if !self.pages.contains_key(key) {
            let (page, mut tracks) =
                (Page::decode(self.archive.get(key)?).ok()?, Registry::default());
            page.iter().try_for_each(|(name, entry)| tracks.insert_encoded(name, entry)).ok()?;
            self.pages.insert(key.to_owned(), Arc::new(tracks));
        }
        self.pages.get(key).cloned()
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
                let pages = self.pages_of(&manifest);
                if let Some(name) = listed_twice(&manifest, &pages) {
                    let detail = format!("commit {} has {name} in two places", link.number);
                    self.violations.push(Violation::new("listed-twice", detail));
                }
                self.bucket_log.commits.insert(link.number, landed(&manifest, &pages, time));
                self.commits.insert(link.number, manifest);
            }
        }
    }

    /// Counts how the storage of each branch's tracks differs from that under the last head.
    fn record_coverage(&mut self, head: &Head, inline: Link) {
        let others = head.branches.values().map(|branch| (branch.created, branch.tip));
        for (created, link) in others.chain([(0, inline)]) {
            let Some(after) = self.manifest(&link.key()) else { continue };
            let before = self.tips.insert(created, after.clone());
            let Some(before) = before.filter(|it| !Arc::ptr_eq(it, &after)) else { continue };
            let sides = [&before, &after].map(|manifest| (manifest, self.pages_of(manifest)));
            for name in TRACKS {
                let [Some((_, old)), Some((_, new))] = sides
                    .each_ref()
                    .map(|(manifest, pages)| tracks(manifest, pages).find(|it| it.0 == name))
                else {
                    continue;
                };
                let [was_inline, is_inline] =
                    [&before, &after].map(|it| it.registry.tracks.contains_key(name));
                self.coverage.paged_out += u64::from(was_inline && !is_inline);
                self.coverage.paged_in += u64::from(!was_inline && is_inline);
                self.coverage.dropped_segments += dropped_segments(old, new);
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

/// A manifest's tracks, whether inline or in its pages.
fn tracks<'a>(
    manifest: &'a Manifest,
    pages: &'a [Arc<Registry>],
) -> impl Iterator<Item = (&'a String, &'a Track)> {
    manifest.registry.tracks.iter().chain(pages.iter().flat_map(|page| &page.tracks))
}

fn listed_twice<'a>(manifest: &'a Manifest, pages: &'a [Arc<Registry>]) -> Option<&'a String> {
    let mut seen = BTreeSet::new();
    tracks(manifest, pages).map(|(name, _)| name).find(|name| !seen.insert(*name))
}

/// How many segments went with nothing in their place. A merge can leave nothing too, but only by
/// taking the tombstones as well.
fn dropped_segments(old: &Track, new: &Track) -> u64 {
    let is_gone = |entry: &&Entry| {
        new.segments.iter().all(|it| it.span.1 < entry.span.0 || entry.span.1 < it.span.0)
    };
    let gone = Vec::from_iter(old.segments.iter().filter(is_gone));
    let is_drop = old.epoch == new.epoch && gone.iter().all(|entry| entry.tombstones == 0);
    if is_drop && !new.segments.is_empty() { gone.len() as u64 } else { 0 }
}

fn landed(manifest: &Manifest, pages: &[Arc<Registry>], time: Time) -> Landed {
    let tracks = tracks(manifest, pages).map(|(name, track)| {
        let name = track_named(name).expect("clients make no other");
        let settings = Settings {
            keywords: track.shape.keywords.clone(),
            cells: track.shape.vectors.first().and_then(|it| it.indexing.cells),
            cluster_by: track.shape.cluster_by.clone(),
        };
        let (digest, pieces) = (blake3::hash(&cbor::encode(track)), track.segments.len());
        (DatasetId::Track(name), Storage { digest, pieces, settings })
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
