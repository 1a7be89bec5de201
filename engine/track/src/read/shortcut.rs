//! Weak pointers that bypass the cache, whose lookups would take a fifth of a warm query.

use std::ops::Deref;
use std::sync::{Arc, OnceLock, Weak};

use hashlake_base::Result;
use hashlake_protocol::codes::prefetch_at;
use hashlake_protocol::pack::{Bundle, Extent};
use hashlake_protocol::segment::{Block, Page};

use super::{Decode, Reader};

/// A weak pointer to a cached value. It does not keep the value alive, so the cache's bound holds;
/// once the value has been evicted, loads go through the cache again.
pub(crate) struct Shortcut<T>(OnceLock<Weak<T>>);

impl<T> Shortcut<T> {
    pub fn many(count: usize) -> Vec<Self> {
        std::iter::repeat_with(|| Self(OnceLock::new())).take(count).collect()
    }

    #[inline]
    pub fn get(&self) -> Option<Arc<T>> {
        self.0.get()?.upgrade()
    }

    /// Prefetches the cache lines that `get` touches. Its atomic increment would otherwise take
    /// those misses one at a time.
    #[inline]
    pub fn prefetch(&self) {
        if let Some(value) = self.0.get().map(Weak::as_ptr) {
            prefetch_at(value.cast::<usize>().wrapping_sub(2));
            prefetch_at(value);
        }
    }
}

impl Reader {
    /// As [`load`](Self::load), for extents that have shortcuts.
    pub(crate) async fn load_by<T: Decode>(
        &self,
        wanted: &[(&Bundle, Extent, &Shortcut<T>)],
    ) -> Result<Vec<Arc<T>>> {
        let known: Vec<_> = wanted.iter().map(|(.., shortcut)| shortcut.get()).collect();
        let unknown = wanted.iter().zip(&known).filter(|(_, known)| known.is_none());
        let unknown: Vec<_> = unknown.map(|(&(bundle, extent, _), _)| (bundle, extent)).collect();
        let mut loaded = self.load::<T>(&unknown).await?.into_iter();
        let values = known.into_iter().zip(wanted).filter_map(|(known, (.., shortcut))| {
            known.or_else(|| {
                let value = loaded.next()?;
                if self.fills_caches {
                    shortcut.0.get_or_init(|| Arc::downgrade(&value));
                }
                Some(value)
            })
        });
        Ok(values.collect())
    }
}

/// A block, with a shortcut to each of its pages.
pub(crate) struct LinkedBlock {
    block: Block,
    pub shortcuts: Vec<Shortcut<Page>>,
}

/// A replica list of format 1.
pub(crate) struct Format1List(pub Arc<LinkedBlock>);

impl LinkedBlock {
    fn new(block: Block) -> Self {
        Self { shortcuts: Shortcut::many(block.page_count()), block }
    }
}

impl Decode for Format1List {
    fn decode(bytes: &[u8]) -> hashlake_protocol::Result<Self> {
        Ok(Self(Arc::new(LinkedBlock::new(Block::decode_format1_list(bytes)?))))
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}

impl Decode for LinkedBlock {
    fn decode(bytes: &[u8]) -> hashlake_protocol::Result<Self> {
        Block::decode(bytes).map(Self::new)
    }

    fn size(&self) -> usize {
        self.block.size() + size_of_val(&self.shortcuts[..])
    }
}

impl Deref for LinkedBlock {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.block
    }
}
