//! The registry of format migrations. A layer is never changed in place: its records are brought up
//! to date as they are read, and the next merge writes them in the current format.

use std::borrow::Cow;

use hashlake_base::Result;
use hashlake_memory::{check_version, malformed};

use super::{Log, Root};

/// The format that this release writes.
pub(super) const VERSION: u8 = 1;

/// Every step between released formats.
pub(crate) const MIGRATIONS: &[Migration] = &[];

/// A step from one format to the next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Migration {
    from: u8,
    /// Rewrites one version of an entity or an edge.
    upgrade: fn(Log, &[u8]) -> Result<Vec<u8>>,
}

/// The steps from `version` to the current format.
pub(super) fn path(registry: &[Migration], version: u8) -> Result<Vec<Migration>> {
    check_version("cartridge layer", version.into(), VERSION.into())?;
    let step = |from| {
        let missing = || format!("no migration leads on from format version {from}");
        let step = registry.iter().find(|step| step.from == from).copied();
        step.ok_or_else(|| malformed("cartridge layer", missing()))
    };
    (version..VERSION).map(step).collect()
}

impl Root {
    /// One of this layer's versions, in the current format.
    pub fn upgrade<'a>(&self, log: Log, version: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let step = |old: Cow<'a, [u8]>, step: &Migration| (step.upgrade)(log, &old).map(Cow::Owned);
        self.migrations.iter().try_fold(Cow::Borrowed(version), step)
    }
}

#[cfg(test)]
mod tests {
    use hashlake_base::Threads;
    use hashlake_memory::{Contents, NoCache, Shelf};
    use hashlake_protocol::memory::Layer;

    use super::*;
    use crate::entity::{self, Record};
    use crate::layer::{self, Row, Summary};
    use crate::{Entity, Reader, Schema, Time};

    /// In a made-up format 0, an entity's time was in seconds.
    const SECONDS_TO_MICROS: Migration = Migration {
        from: 0,
        upgrade: |_, old| {
            let record = Record::decode(old)?;
            let mut entity = record.entity("")?.unwrap();
            entity.time = Time::from_micros(entity.time.micros() * 1_000_000);
            Ok(Record { body: &entity.body(), ..record }.encode())
        },
    };

    fn layer_in_format(shelf: &Shelf, version: u8) -> [Layer; 1] {
        let body = Entity { time: Time::from_micros(7), ..Entity::default() }.body();
        let record = Record { txn: 1, body: &body, ..Record::default() };
        let written = shelf.layer(|sink| {
            let rows = [Ok(Row::single(entity::key("a"), record.encode()))].into_iter();
            let (summary, schema) =
                (Summary { first: 1, last: 1, ..Summary::default() }, Schema::default());
            let root = layer::write(
                sink,
                Threads::ONE,
                summary,
                &schema,
                rows,
                [].into_iter(),
                [].into_iter(),
            )?;
            Ok(Contents::new(Root::decode(&root, &[])?.encode_as(version), 1))
        });
        [written.unwrap().0]
    }

    #[test]
    fn an_older_layer_is_migrated_as_it_is_read_and_for_good_by_a_merge() {
        let shelf = Shelf::default();
        let open = |layers: &[Layer], registry: &[Migration]| {
            Reader::open_with(&shelf, &NoCache, layers, Time::default(), registry)
        };
        let time = |reader: &Reader<'_>| reader.get("a").unwrap().unwrap().time.micros();
        let old = layer_in_format(&shelf, 0);
        let reader = open(&old, &[SECONDS_TO_MICROS]).unwrap();
        assert_eq!(time(&reader), 7_000_000);

        let merged = shelf.layer(|sink| Ok(Contents::new(reader.rewrite(sink)?, 0))).unwrap().0;
        assert_eq!(time(&open(&[merged], &[]).unwrap()), 7_000_000);

        let refusal = |layers: &[Layer]| open(layers, &[]).err().unwrap().to_string();
        assert!(refusal(&old).contains("no migration leads on from format version 0"));
        assert!(refusal(&layer_in_format(&shelf, 2)).contains("has format version 2"));
    }

    #[test]
    fn a_damaged_header_names_its_cartridge() {
        use hashlake_memory::Source;
        let shelf = Shelf::default();
        let root = shelf.layer_roots(&layer_in_format(&shelf, VERSION)).unwrap().remove(0);
        for (magic, name) in [(b"ENT", "entity"), (b"TOP", "topic"), (b"REL", "relationship")] {
            let mut damaged = root.to_vec();
            damaged[root.windows(3).position(|bytes| bytes == magic).unwrap() + 5] ^= 1;
            let error = Root::decode(&damaged, &[]).unwrap_err().to_string();
            assert_eq!(
                error,
                format!("malformed header of the {name} cartridge: its checksum differs")
            );
        }
    }
}
