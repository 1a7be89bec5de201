//! Reads compressed pages, and caches what is decoded from them.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_memory::{Cache, LocalBundles, Source};
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::wire;

use super::Section;

/// The most that a page may decompress to.
const MAX_PAGE_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub(crate) struct Pages<'a> {
    pub source: &'a dyn Source,
    pub cache: &'a dyn Cache,
    /// The layer that [`Reader::rewound`](crate::Reader::rewound) wrote, which only this process has.
    pub rewound: Option<Arc<(Stored, LocalBundles)>>,
}

impl Pages<'_> {
    /// Reads and decompresses pages, in one round trip.
    pub fn read(&self, section: Section, wanted: &[(Stored, Extent)]) -> Result<Vec<Vec<u8>>> {
        let local = |stored: &Stored| self.rewound.as_ref().filter(|it| it.0 == *stored);
        let remote: Vec<_> = wanted.iter().filter(|it| local(&it.0).is_none()).copied().collect();
        let read = || {
            let remote = if remote.is_empty() { Vec::new() } else { self.source.read(&remote)? };
            let mut remote = remote.into_iter();
            let decompress = |page: &(Stored, Extent)| {
                let packed = match local(&page.0) {
                    Some(rewound) => rewound.1.read(&[*page])?.pop(),
                    None => remote.next(),
                };
                Ok(wire::decompress("page", &packed.unwrap_or_default(), MAX_PAGE_BYTES)?)
            };
            wanted.iter().map(decompress).collect::<Result<Vec<_>>>()
        };
        read().map_err(|why| section.locate(why))
    }

    /// The same through the cache. `decode` gives a value and its size.
    pub fn load<T: Any + Send + Sync>(
        &self,
        section: Section,
        wanted: &[(Stored, Extent)],
        decode: impl Fn(Vec<u8>) -> Result<(T, usize)>,
    ) -> Result<Vec<Arc<T>>> {
        let found: Vec<_> =
            wanted.iter().map(|(_, page)| self.cache.get_as(page.checksum)).collect();
        let missing = wanted.iter().zip(&found).filter(|(_, found)| found.is_none());
        let missing: Vec<_> = missing.map(|(page, _)| *page).collect();
        let mut read = self.read(section, &missing)?.into_iter();
        let fill = |(found, (_, page)): (Option<Arc<T>>, &(Stored, Extent))| match found {
            Some(value) => Ok(value),
            None => match decode(read.next().unwrap_or_default()) {
                Ok(decoded) => Ok(self.cache.insert(page.checksum, decoded)),
                Err(why) => Err(section.locate(why)),
            },
        };
        found.into_iter().zip(wanted).map(fill).collect()
    }
}

/// A source of one section's pages, decompressed, for a B-tree cursor to stream.
pub(crate) struct Decompressed<'a>(pub &'a Pages<'a>, pub Section);

impl Source for Decompressed<'_> {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        self.0.source.roots(bundles)
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        Ok(self.0.read(self.1, wanted)?.into_iter().map(Bytes::from).collect())
    }
}
