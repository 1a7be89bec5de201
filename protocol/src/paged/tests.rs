use super::*;
use crate::seeded::Rng;

/// Entries of any bytes, in small pages.
#[derive(Clone, Debug, Default)]
struct Blobs(BTreeMap<String, Vec<u8>>);

impl Inline for Blobs {
    const PAGE_BYTES: usize = 256;

    fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    fn encoded(&self, name: &str) -> Option<Vec<u8>> {
        self.0.get(name).cloned()
    }

    fn insert_encoded(&mut self, name: &str, entry: &[u8]) -> Result<()> {
        self.0.insert(name.to_owned(), entry.to_vec());
        Ok(())
    }

    fn discard(&mut self, name: &str) {
        self.0.remove(name);
    }
}

#[derive(Clone, Default)]
struct Table {
    inline: Blobs,
    paged: Paged,
    model: BTreeMap<String, Vec<u8>>,
}

type Edits = BTreeMap<String, Option<Vec<u8>>>;

fn pick<'a>(store: &Loaded, pages: impl IntoIterator<Item = &'a Stored>) -> Loaded {
    pages.into_iter().map(|it| (it.address, store[&it.address].clone())).collect()
}

impl Table {
    /// Makes edits with only the pages that it asks for, and returns how many it wrote.
    fn apply(&mut self, edits: Edits, store: &mut Loaded) -> usize {
        let names = edits.keys().cloned().collect();
        let loaded = pick(store, &self.paged.needed(&self.inline, &names));
        for (name, entry) in edits {
            self.paged.lift(&mut self.inline, &name, &loaded).unwrap();
            assert_eq!(self.inline.0.get(&name), self.model.get(&name));
            for map in [&mut self.inline.0, &mut self.model] {
                match &entry {
                    Some(entry) => map.insert(name.clone(), entry.clone()),
                    None => map.remove(&name),
                };
            }
        }
        let written = self.paged.settle(&mut self.inline, &names, &loaded, 1);
        self.paged = cbor::decode("table", &cbor::encode(&self.paged)).unwrap();
        let read = |it: &NewPage| (it.stored.address, Page::decode(&it.bytes).unwrap().into());
        store.extend(written.iter().map(read));
        written.len()
    }

    fn check(&self, store: &Loaded) {
        let mut all = self.inline.0.clone();
        for (at, listed) in self.paged.pages.iter().enumerate() {
            let page = self.paged.page(at, store).unwrap();
            assert!(listed.count > 0 && listed.count as usize == page.entries.len());
            for (name, entry) in page.iter() {
                assert_eq!(all.insert(name.to_owned(), entry.to_vec()), None, "{name} is twice");
            }
        }
        assert_eq!(all, self.model);
        assert!(self.inline.0.len() <= if self.paged.is_empty() { 64 } else { 8 });
    }
}

fn filled(count: u64) -> Edits {
    let entry = |n| Some(Rng::derive("entry", n).u64().to_le_bytes().to_vec());
    (0..count).map(|n| (format!("t{n:04}"), entry(n))).collect()
}

#[test]
fn a_table_agrees_with_a_map_and_so_do_its_differences() {
    for seed in 0..12 {
        let (mut rng, mut store) = (Rng::derive("paged", seed), Loaded::new());
        let mut states = vec![Table::default()];
        for step in 0..150 {
            let count = [1, 1, 1, 3, 12, 400][rng.below(6) as usize];
            // Spells of removals empty pages, and at times the whole table.
            let removals = if step / 25 % 2 == 1 { 20 } else { 3 };
            let edit = |_| {
                let name = format!("{}{}", ["é", "ê", ""][rng.below(3) as usize], rng.below(90));
                let len = if rng.below(50) == 0 { 2000 } else { rng.below(40) };
                let entry = (0..len).map(|_| rng.u64() as u8).collect();
                (name, (rng.below(20) >= removals).then_some(entry))
            };
            let mut table = states[step].clone();
            table.apply((0..count).map(edit).collect(), &mut store);
            table.check(&store);

            let old = &states[step.saturating_sub(rng.below(5) as usize)];
            let unshared = table.paged.unshared(&old.paged).chain(old.paged.unshared(&table.paged));
            let sides = [&table, old].map(|it| (&it.inline, &it.paged));
            let names = table.model.keys().chain(old.model.keys());
            let expected = names.filter(|it| table.model.get(*it) != old.model.get(*it)).cloned();
            assert_eq!(differing(sides, &pick(&store, unshared)), Ok(expected.collect()));
            states.push(table);
        }
    }
}

#[test]
fn pages_begin_past_64_entries_and_a_change_rewrites_few() {
    let (mut table, mut store) = (Table::default(), Loaded::new());
    assert_eq!(table.apply(filled(64), &mut store), 0);
    assert_eq!(table.paged, Paged::default());
    assert!(table.apply(filled(3000), &mut store) > 10);
    assert_eq!(table.apply(filled(3000), &mut store), 0, "no content changed");

    let edit = |entry| Edits::from([("t0500".to_owned(), Some(vec![entry]))]);
    assert_eq!(table.apply(edit(1), &mut store), 2);
    assert_eq!(table.paged.needed(&table.inline, &edit(2).into_keys().collect()), []);
    assert_eq!(table.apply(edit(2), &mut store), 0);
}

#[test]
fn an_entry_stays_inline_while_its_page_cannot_be_read() {
    let (mut table, mut store) = (Table::default(), Loaded::new());
    table.apply(filled(3000), &mut store);
    let (name, page) = ("t0000", table.paged.pages[0].stored);
    let lifted = table.paged.lift(&mut table.inline, name, &Loaded::new());
    assert_eq!(lifted, Err(Unusable { page, cause: None }));

    let loaded = pick(&store, [&page]);
    table.paged.lift(&mut table.inline, name, &loaded).unwrap();
    let written = table.paged.settle(&mut table.inline, &[name.to_owned()].into(), &loaded, 2);
    assert_eq!((written.len(), table.inline.0.len()), (1, 9));
    store.insert(written[0].stored.address, written[0].page.clone());
    table.apply(Edits::new(), &mut store);
    table.check(&store);
}

#[test]
fn disorder_is_refused() {
    let (mut table, mut store) = (Table::default(), Loaded::new());
    table.apply(filled(3000), &mut store);
    let mut page = Page::clone(&store[&table.paged.pages[0].stored.address]);
    page.entries.swap(0, 1);
    assert!(Page::decode(&page.encode()).is_err());

    table.paged.pages[0].stored = table.paged.pages[1].stored;
    assert!(table.paged.lift(&mut table.inline, "t0000", &store).unwrap_err().cause.is_some());
    table.paged.pages.swap(1, 2);
    assert!(cbor::decode::<Paged>("table", &cbor::encode(&table.paged)).is_err());
}
