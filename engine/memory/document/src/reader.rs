//! Answers from a stack of layers.

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_memory::btree::{self, BTree, Cursor, KeyRange, Row};
use hashlake_memory::{Source, is_damage};
use hashlake_protocol::memory::Layer;

use crate::register::{Register, Write, fold};
use crate::{Document, Provenance, Query, layer};

type Registers<'a> = Box<dyn Iterator<Item = Result<(String, Register)>> + 'a>;

/// The documents in some layers. The order of the layers does not matter.
pub struct Reader<'a> {
    source: &'a dyn Source,
    layers: &'a [Layer],
    snapshots: Vec<BTree>,
    logs: Vec<BTree>,
}

impl<'a> Reader<'a> {
    /// Reads the roots of `layers`.
    pub fn open(source: &'a dyn Source, layers: &'a [Layer]) -> Result<Self> {
        let roots = layers.iter().zip(source.layer_roots(layers)?);
        let trees = roots.map(|(layer, root)| layer::trees(layer.stored, &root));
        let (snapshots, logs) = trees.collect::<Result<_>>()?;
        Ok(Self { source, layers, snapshots, logs })
    }

    /// The document with this key, now or as it was just after an event.
    pub fn get(&self, key: &str, at_event: Option<u64>) -> Result<Option<Document>> {
        self.documents(only(key), at_event).next().transpose()
    }

    /// The documents that a query picks.
    pub fn query(&self, query: &Query) -> Result<Vec<Document>> {
        query.run(self.documents(query.range(), query.at_event))
    }

    /// The keys that start with `prefix` and have a value, in order.
    pub fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let documents = self.documents(KeyRange::prefix(prefix.as_bytes()), None);
        documents.map(|document| Ok(document?.key)).collect()
    }

    /// Every write to this key. The first is the one that won, and each beat all that follow it.
    pub fn why(&self, key: &str) -> Result<Vec<Provenance>> {
        let writes = self.writes(only(key));
        let writes = writes.map(|entry| entry.map(|(key, write)| write.into_provenance(key)));
        let mut history = writes.collect::<Result<Vec<_>>>()?;
        history.reverse();
        Ok(history)
    }

    /// The logs' writes by key and then in their own order, each once.
    pub(crate) fn writes(&self, range: KeyRange) -> impl Iterator<Item = Result<(String, Write)>> {
        self.located(range).map(|entry| entry.map(|(key, write, _)| (key, write)))
    }

    /// The same, each with the positions of the layers that have it.
    pub(crate) fn located(
        &self,
        range: KeyRange,
    ) -> impl Iterator<Item = Result<(String, Write, Vec<usize>)>> {
        let rows = Cursor::new(self.source, &self.logs, range).rekey(|at, log_key| {
            if let Some(origin) = &self.layers[at].origin {
                let (key, mut write) = layer::decode_write(log_key, Bytes::new())?;
                write.apply_origin(origin);
                *log_key = layer::log_key(&key, &write);
            }
            Ok(())
        });
        rows.map(|row| {
            let Row { key, mut values } = row?;
            let layers = values.iter().map(|(at, _)| *at).collect();
            let (key, write) = layer::decode_write(&key, values.swap_remove(0).1)?;
            write.verify(&key).map(|()| (key, write, layers))
        })
    }

    /// The write that wins each key, with shared reads unless a snapshot is damaged.
    pub(crate) fn winners(&self, keys: &[&str]) -> Result<Vec<Option<Write>>> {
        let winner = |(key, values): (&&str, Vec<Option<Bytes>>)| {
            let values = values.into_iter().enumerate().filter_map(|(at, it)| Some((at, it?)));
            let row = Row { key: key.as_bytes().to_vec(), values: values.collect() };
            (!row.values.is_empty()).then(|| Ok(self.combine(row)?.1.winner)).transpose()
        };
        let found = btree::get_many(self.source, &self.snapshots, keys);
        match found.and_then(|found| keys.iter().zip(found).map(winner).collect()) {
            Err(error) if is_damage(&error) => {
                let register = |key: &&str| self.current(only(key)).next().transpose();
                keys.iter().map(|key| Ok(register(key)?.map(|(_, it)| it.winner))).collect()
            }
            winners => winners,
        }
    }

    fn documents(
        &self,
        range: KeyRange,
        at_event: Option<u64>,
    ) -> impl Iterator<Item = Result<Document>> {
        let registers = match at_event {
            Some(event) => self.replayed(range, event),
            None => self.current(range),
        };
        registers.filter_map(|entry| entry.and_then(|(key, it)| it.into_document(key)).transpose())
    }

    fn replayed(&self, range: KeyRange, event: u64) -> Registers<'_> {
        let later = move |entry: &Result<(String, Write)>| {
            entry.as_ref().is_ok_and(|(_, write)| write.event > event)
        };
        Box::new(fold(self.writes(range).filter(move |entry| !later(entry))))
    }

    /// Reads the snapshots, and from the first sign of damage in one, the logs.
    fn current(&self, mut left: KeyRange) -> Registers<'_> {
        let rows = Cursor::new(self.source, &self.snapshots, left.clone());
        let mut registers: Registers<'_> = Box::new(rows.map(|row| self.combine(row?)));
        let mut rebuilding = false;
        Box::new(std::iter::from_fn(move || match registers.next()? {
            Ok((key, register)) => {
                left.start = after(&key);
                Some(Ok((key, register)))
            }
            Err(damage) if is_damage(&damage) && !rebuilding => {
                tracing::warn!("rebuilding documents from their log: {damage}");
                (registers, rebuilding) = (self.replayed(left.clone(), u64::MAX), true);
                registers.next()
            }
            Err(error) => Some(Err(error)),
        }))
    }

    fn combine(&self, row: Row) -> Result<(String, Register)> {
        let key = layer::text(&row.key)?;
        let decode = |(at, bytes): &(usize, Bytes)| {
            layer::decode_register(bytes, self.layers[*at].origin.as_ref())
        };
        let mut register = decode(&row.values[0])?;
        for value in &row.values[1..] {
            register = register.merge(decode(value)?);
        }
        register.winner.verify(&key).map(|()| (key, register))
    }
}

/// What lies above a key in a snapshot, and above all its writes in a log.
fn after(key: &str) -> Vec<u8> {
    [key.as_bytes(), &[1]].concat()
}

fn only(key: &str) -> KeyRange {
    // No key contains a zero byte, and in a log one would match the writes of the key before it.
    let end = if key.contains('\0') { Vec::new() } else { after(key) };
    KeyRange { start: key.into(), end: Some(end) }
}

#[cfg(test)]
mod tests {
    use hashlake_memory::btree::BTreeWriter;
    use hashlake_memory::{Contents, Shelf};

    use super::*;
    use crate::{Batch, Value};

    #[test]
    fn a_document_that_does_not_match_its_hash_is_rebuilt_from_the_log() {
        let shelf = Shelf::default();
        let mut batch = Batch::new();
        batch.put("key", &"right".into()).unwrap();
        let sound = [shelf.layer(|sink| batch.write(sink)).unwrap().0];
        let mut reader = Reader::open(&shelf, &sound).unwrap();

        // The page's checksum is right, as it would be had the writer's memory failed.
        let (_, mut register) = reader.current(only("key")).next().unwrap().unwrap();
        register.winner.value = Value::from("wrong").encode().unwrap().into();
        let mut top = None;
        let forged = shelf.layer(|sink| {
            let mut snapshot = BTreeWriter::new(sink);
            snapshot.push(b"key", &layer::encode_register(&register))?;
            top = Some(snapshot.finish()?);
            Ok(Contents::default())
        });
        reader.snapshots = vec![BTree { stored: forged.unwrap().0.stored, top: top.unwrap() }];
        assert_eq!(reader.get("key", None).unwrap().unwrap().value, "right".into());

        shelf.damage(reader.logs[0].stored, reader.logs[0].top).unwrap();
        assert!(is_damage(&reader.get("key", None).unwrap_err()));
    }
}
