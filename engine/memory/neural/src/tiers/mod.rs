//! Five precisions for a node's vector, chosen by how often the node is read.

mod codebooks;
mod quantiser;
mod retier;
mod usage;

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::{Mutex, OnceLock, PoisonError};

use bytemuck::{Pod, Zeroable};
use codebooks::Codebooks;
pub(crate) use codebooks::average;
use half::f16;
use half::slice::HalfFloatSliceExt;
use hashlake_protocol::Metric;
use lru::LruCache;
pub use retier::Retier;
use serde::Serialize;
pub(crate) use usage::{Tally, Usage};

use crate::graph::{Graph, Status};
use crate::image::Section;
use crate::{Error, Result};

/// How precisely a vector is kept, from the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// 32-bit floats.
    Hot,
    /// 16-bit floats.
    Warm,
    /// Product codes of 8 bits, with a coded residual: at most about a quarter of the size.
    Cool,
    /// Product codes of 4 bits, with outliers: an eighth.
    Cold,
    /// One bit for each dimension.
    Archive,
}

impl Tier {
    const ALL: [Self; 5] = [Self::Hot, Self::Warm, Self::Cool, Self::Cold, Self::Archive];

    #[inline]
    fn section(self) -> Section {
        use Section::*;
        [Hot, Warm, Cool, Cold, Archive][self as usize]
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["hot", "warm", "cool", "cold", "archive"][*self as usize])
    }
}

impl FromStr for Tier {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let unknown = || format!("unknown tier {name:?}: use hot, warm, cool, cold or archive");
        let mut tiers = Self::ALL.into_iter();
        tiers
            .find(|it| it.to_string().eq_ignore_ascii_case(name))
            .ok_or_else(|| Error::Invalid(unknown()))
    }
}

/// The rows in one tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TierInfo {
    /// The tier.
    pub tier: Tier,
    /// How many rows it has.
    pub rows: usize,
    /// The size of their vectors.
    pub bytes: usize,
}

/// Where a node's vector is: its tier in the top 3 bits, its length in 21, and its offset in 40.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Place(u64);

impl Place {
    fn new(tier: Tier, len: usize, offset: usize) -> Self {
        Self((tier as u64) << 61 | (len as u64) << 40 | offset as u64)
    }

    #[inline]
    fn parts(self) -> (Tier, usize, usize) {
        let tier = Tier::ALL[(self.0 >> 61).min(4) as usize];
        (tier, (self.0 >> 40) as usize % (1 << 21), (self.0 % (1 << 40)) as usize)
    }
}

/// A vector as it is stored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    pub tier: Tier,
    pub bytes: &'a [u8],
}

/// What decoding needs and makes, kept for the next time.
pub(crate) struct Decoder {
    codebooks: OnceLock<Codebooks>,
    /// Cool vectors, whose residuals are slow to decode.
    cache: Mutex<LruCache<u32, Vec<f32>>>,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { codebooks: OnceLock::new(), cache: Mutex::new(LruCache::unbounded()) }
    }
}

impl Graph {
    pub(crate) fn store_vector(&mut self, tier: Tier, bytes: &[u8]) -> Result<()> {
        let offset = self.image.extend(tier.section(), bytes)?;
        self.image.extend(Section::Places, &[Place::new(tier, bytes.len(), offset)]).map(drop)
    }

    /// A node's tier, and the length and offset of its vector there.
    #[inline(always)]
    fn place(&self, node: u32) -> Result<(Tier, usize, usize)> {
        // Vectors are in the order of their nodes, so if all are hot there is nothing to look up.
        let len = self.dim() * size_of::<f32>();
        if self.image.count::<u8>(Section::Hot) == self.count() * len {
            return Ok((Tier::Hot, len, node as usize * len));
        }
        Ok(self.image.read::<Place>(Section::Places, node as usize, 1)?[0].parts())
    }

    #[inline(always)]
    pub(crate) fn record(&self, node: u32) -> Result<Record<'_>> {
        let (tier, len, offset) = self.place(node)?;
        Ok(Record { tier, bytes: self.image.read(tier.section(), offset, len)? })
    }

    /// Asks the system to start reading a node's vector.
    pub(crate) fn expect(&self, node: u32) -> Result<()> {
        let (tier, _, offset) = self.place(node)?;
        self.image.expect(tier.section(), offset);
        Ok(())
    }

    /// A node's vector, as well as its tier has it.
    pub(crate) fn vector(&self, node: u32) -> Result<Cow<'_, [f32]>> {
        let record = self.record(node)?;
        if record.tier != Tier::Cool {
            return self.sketch(record);
        }
        let cache = || self.decoder.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = cache().get(&node) {
            return Ok(known.clone().into());
        }
        let vector = self.decode_record(record, true)?;
        let most = (self.state.config.tiers.decompress_cache_size_mb << 20) / (self.dim() * 4 + 80);
        let mut cache = cache();
        cache.put(node, vector.clone());
        if cache.len() > most {
            cache.pop_lru();
        }
        Ok(vector.into())
    }

    /// The same without any residual, which is good enough to find the way.
    #[inline(always)]
    pub(crate) fn rough(&self, node: u32) -> Result<Cow<'_, [f32]>> {
        self.sketch(self.record(node)?)
    }

    #[inline(always)]
    pub(crate) fn sketch<'a>(&self, record: Record<'a>) -> Result<Cow<'a, [f32]>> {
        match (record.tier, bytemuck::try_cast_slice(record.bytes)) {
            (Tier::Hot, Ok(vector)) if vector.len() == self.dim() => Ok(Cow::Borrowed(vector)),
            _ => self.decode_record(record, false).map(Cow::Owned),
        }
    }

    /// Whether [`vector`](Self::vector) can differ from [`rough`](Self::rough).
    pub(crate) fn has_residuals(&self) -> bool {
        self.image.count::<u8>(Section::Cool) > 0
    }

    fn decode_record(&self, Record { tier, bytes }: Record<'_>, fully: bool) -> Result<Vec<f32>> {
        let vector = match tier {
            Tier::Hot => None,
            Tier::Warm => from_halves(bytes),
            Tier::Cool => self.codebooks()?.decode_cool(bytes, fully),
            Tier::Cold => self.codebooks()?.decode_cold(bytes),
            Tier::Archive => self.codebooks()?.decode_bits(bytes),
        };
        let vector = vector.filter(|vector| vector.len() == self.dim());
        let mut vector = vector.ok_or_else(|| Error::damaged("a vector does not decode"))?;
        if self.source().metric == Metric::Cosine {
            let scale = self.kernel.dot(&vector, &vector).sqrt().max(f32::MIN_POSITIVE).recip();
            vector.iter_mut().for_each(|element| *element *= scale);
        }
        Ok(vector)
    }

    fn codebooks(&self) -> Result<&Codebooks> {
        if let Some(known) = self.decoder.codebooks.get() {
            return Ok(known);
        }
        let stored = self.image.all(Section::Codebooks)?;
        let read = Codebooks::read(stored, self.dim(), &self.state.config.tiers);
        let read = read.ok_or_else(|| Error::damaged("its codebooks do not decode"))?;
        Ok(self.decoder.codebooks.get_or_init(|| read))
    }

    pub(crate) fn tiers(&self) -> Result<Vec<TierInfo>> {
        let mut tiers = Tier::ALL.map(|tier| TierInfo { tier, rows: 0, bytes: 0 });
        for node in self.nodes(0, |status| status != Status::REMOVED)? {
            let (tier, len, _) = self.place(node)?;
            tiers[tier as usize].rows += 1;
            tiers[tier as usize].bytes += len;
        }
        Ok(tiers.into())
    }
}

/// The largest magnitude, and then each element as a share of it.
fn to_halves(vector: &[f32]) -> Vec<u8> {
    let scale = vector.iter().fold(f32::MIN_POSITIVE, |most, element| element.abs().max(most));
    let halves = vector.iter().flat_map(|element| f16::from_f32(element / scale).to_le_bytes());
    scale.to_le_bytes().into_iter().chain(halves).collect()
}

fn from_halves(bytes: &[u8]) -> Option<Vec<f32>> {
    let (scale, halves) = bytes.split_first_chunk()?;
    let halves = halves.as_chunks().0.iter().map(|&half| f16::from_le_bytes(half));
    let mut vector = Vec::from_iter(halves).to_f32_vec();
    vector.iter_mut().for_each(|element| *element *= f32::from_le_bytes(*scale));
    Some(vector)
}
