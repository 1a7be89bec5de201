//! Gives each leaf of a query its postings or its set, in every layer, in few round trips.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::text::{self, Postings, Spans, Statistics, Token, Vocabulary};
use roaring::RoaringBitmap;

use super::evaluate::{Clause, Leaf};
use super::parse::{Node, parse};
use crate::Reader;
use crate::layer::{Decompressed, Section, Transaction};
use crate::reader::{Visibility, size_of_sets};

/// The most terms that the prefixes and fuzzy words of one query may stand for.
const MAX_EXPANSIONS: usize = 4096;

/// The documents of all layers: entities, or the messages of transactions.
pub(super) struct Corpus {
    indexes: Vec<(Stored, Arc<text::Root>)>,
    pub visibility: Arc<Visibility>,
    pub statistics: Statistics,
}

/// A query that is ready to run.
pub(crate) struct Query {
    pub(super) clause: Clause,
    pub(super) corpus: Arc<Corpus>,
    pub(super) expired: RoaringBitmap,
}

impl Query {
    /// Binds `text` to one of the two text indexes of a rewound reader.
    pub fn bind(reader: &Reader<'_>, section: Section, text: &str) -> Result<Self> {
        let mut node = parse(text)?;
        let corpus = reader
            .pages
            .cache
            .get_or_insert_with(reader.key(section), || Corpus::open(reader, section))?;
        let mut binder = Binder {
            reader,
            section,
            corpus: &corpus,
            terms: HashMap::new(),
            spans: HashMap::new(),
        };
        let (mut terms, mut placed) = (Vec::new(), Vec::new());
        binder.expand(&mut node, &mut { MAX_EXPANSIONS }, &mut terms, &mut placed)?;
        binder.terms = binder.load(&terms, false, |token, pages| {
            Ok(Postings::decode(&pages[0], &token.term).map(|it| (it.memory(), it))?)
        })?;
        binder.spans = binder.load(&placed, true, |token, pages| {
            let spans = Spans::decode(&pages[0], &pages[1], token)?;
            Ok((2 * spans.postings().memory(), spans))
        })?;
        let clause = binder.clause(node, 1.0)?;
        let expired =
            if section == Section::Terms { reader.expired()? } else { RoaringBitmap::new() };
        Ok(Self { clause, corpus, expired })
    }
}

impl Corpus {
    fn open(reader: &Reader<'_>, section: Section) -> Result<(Self, usize)> {
        let pages: Vec<_> = reader.layers.iter().map(|layer| layer.page(section)).collect();
        let roots = reader
            .pages
            .load(section, &pages, |bytes| Ok((text::Root::decode(&bytes)?, 2 * bytes.len())))?;
        let indexes: Vec<_> = pages.iter().map(|page| page.0).zip(roots).collect();
        let visibility = match section {
            Section::Terms => reader.visibility()?,
            _ => Self::transactions(reader)?.into(),
        };

        let thinned =
            || indexes.iter().zip(&visibility.hidden).filter(|(_, hidden)| !hidden.is_empty());
        let lengths: Vec<_> =
            thinned().map(|((stored, root), _)| (*stored, root.lengths())).collect();
        let mut statistics: Statistics = indexes.iter().map(|(_, root)| Statistics::of(root)).sum();
        let lengths =
            reader.pages.load(section, &lengths, |bytes| Ok((bytes.clone(), bytes.len())))?;
        for ((_, hidden), lengths) in thinned().zip(lengths) {
            statistics =
                statistics.hide(&hashlake_protocol::text::Lengths::decode(&lengths)?, hidden);
        }
        let size = size_of_sets(&visibility.visible)
            + indexes.iter().map(|it| it.1.memory()).sum::<usize>();
        Ok((Self { indexes, visibility, statistics }, size))
    }

    fn transactions(reader: &Reader<'_>) -> Result<Visibility> {
        let hidden = vec![RoaringBitmap::new(); reader.layers.len()];
        let mut visible = hidden.clone();
        for row in reader.cursor(&Decompressed(&reader.pages, Section::Transactions)) {
            let row = row?;
            let (part, value) = &row.values[0];
            visible[*part].insert(Transaction::decode(&row.key, value)?.txn as u32);
        }
        Ok(Visibility { visible, hidden })
    }
}

/// For each term, what each layer has of it.
type Lists<T> = HashMap<String, Vec<Arc<T>>>;

struct Binder<'a> {
    reader: &'a Reader<'a>,
    section: Section,
    corpus: &'a Corpus,
    terms: Lists<Postings>,
    spans: Lists<Spans>,
}

impl Binder<'_> {
    /// Spells out prefixes and fuzzy words, and lists the tokens to read without and with positions.
    fn expand(
        &self,
        node: &mut Node,
        room: &mut usize,
        terms: &mut Vec<Token>,
        placed: &mut Vec<Token>,
    ) -> Result<()> {
        let most = *room + 1;
        if let Node::Fuzzy(term, edits) = node {
            *node = self.alternatives(room, |all| all.similar(term, *edits))?;
        } else if let Node::Prefix(start) = node {
            *node = self.alternatives(room, |all| {
                all.starting_with(start, most).into_iter().map(|term| (term, 0)).collect()
            })?;
        }
        match node {
            Node::Words(tokens) if tokens.len() == 1 => terms.extend_from_slice(tokens),
            Node::Words(tokens) => placed.extend_from_slice(tokens),
            Node::Near(first, second, _) => placed.extend(first.iter().chain(&*second).cloned()),
            Node::All(parts) | Node::Any(parts) => {
                parts.iter_mut().try_for_each(|part| self.expand(part, room, terms, placed))?;
            }
            Node::Not(part) | Node::Boost(part, _) => self.expand(part, room, terms, placed)?,
            Node::Filter(_) | Node::Fuzzy(..) | Node::Prefix(_) => {}
        }
        Ok(())
    }

    /// Any of the terms that `find` gives, each worth less the more edits it is away.
    fn alternatives(
        &self,
        room: &mut usize,
        find: impl Fn(&Vocabulary) -> Vec<(String, u32)>,
    ) -> Result<Node> {
        let indexes = self.corpus.indexes.iter();
        let pages: Vec<_> = indexes.map(|(stored, root)| (*stored, root.vocabulary())).collect();
        let vocabularies = self.reader.pages.load(self.section, &pages, |bytes| {
            let size = bytes.len();
            Ok((Vocabulary::decode(bytes.into())?, size))
        })?;
        let found: BTreeMap<_, _> = vocabularies.iter().flat_map(|all| find(all)).collect();
        *room = room.checked_sub(found.len()).ok_or_else(|| {
            Error::invalid(format!(
                "the words with * or ~ stand for more than {MAX_EXPANSIONS} terms: make them longer"
            ))
        })?;
        let alternative = |(term, edits): (String, u32)| {
            let word = Node::Words(vec![Token { term, position: 0, width: 1 }]);
            Node::Boost(word.into(), 1.0 / (1 + edits) as f32)
        };
        Ok(Node::Any(found.into_iter().map(alternative).collect()))
    }

    /// Reads all that the cache lacks in one round trip. `decode` gives a size and a value.
    fn load<T: Any + Send + Sync + Default>(
        &self,
        tokens: &[Token],
        positions: bool,
        decode: impl Fn(&Token, &[Vec<u8>]) -> Result<(usize, T)>,
    ) -> Result<Lists<T>> {
        let (pages, width) = (&self.reader.pages, 1 + usize::from(positions));
        let (mut lists, mut missing) = (Lists::new(), Vec::new());
        let (mut wanted, mut places) = (Vec::new(), HashMap::new());
        for token in tokens {
            if lists.contains_key(&token.term) {
                continue;
            }
            let mut list = vec![Arc::default(); self.corpus.indexes.len()];
            for (layer, (stored, root)) in self.corpus.indexes.iter().enumerate() {
                let Some(page) = root.page(&token.term) else { continue };
                let extents = &[page.postings, page.positions][..width];
                let mut key = Vec::from_iter(extents.iter().flat_map(|it| it.checksum.0));
                key.extend_from_slice(token.term.as_bytes());
                let key = Checksum::of(&key);
                match pages.cache.get_as(key) {
                    Some(found) => list[layer] = found,
                    None => {
                        let place = *places.entry((layer, page.postings)).or_insert_with(|| {
                            wanted.extend(extents.iter().map(|&extent| (*stored, extent)));
                            wanted.len() - width
                        });
                        missing.push((token, layer, key, place));
                    }
                }
            }
            lists.insert(token.term.clone(), list);
        }
        let read = pages.read(self.section, &wanted)?;
        for (token, layer, key, place) in missing {
            let decoded = decode(token, &read[place..place + width]);
            let (size, value) = decoded.map_err(|why| self.section.locate(why))?;
            lists.get_mut(&token.term).expect("it was listed")[layer] =
                pages.cache.insert(key, (value, size));
        }
        Ok(lists)
    }

    fn clause(&self, node: Node, boost: f32) -> Result<Clause> {
        let each = |parts: Vec<Node>| -> Result<Vec<_>> {
            parts.into_iter().map(|part| self.clause(part, boost)).collect()
        };
        let layers = 0..self.corpus.indexes.len();
        let label = |tokens: &[Token]| Vec::from_iter(tokens.iter().map(|it| &*it.term)).join(" ");
        let (label, lists): (_, Vec<Arc<Postings>>) = match node {
            Node::Words(tokens) if tokens.len() == 1 => {
                (label(&tokens), self.terms[&tokens[0].term].clone())
            }
            Node::Words(tokens) => {
                let list = |layer| self.phrase(&tokens, layer).postings().clone().into();
                (label(&tokens), layers.map(list).collect())
            }
            Node::Near(first, second, gap) => {
                let near =
                    |layer| self.phrase(&first, layer).near(&self.phrase(&second, layer), gap);
                let lists = layers.map(|layer| near(layer).postings().clone().into());
                (format!("{} NEAR {}", label(&first), label(&second)), lists.collect())
            }
            Node::Filter(_) if self.section != Section::Terms => {
                return Err(Error::invalid("a search of transactions takes no filter"));
            }
            Node::Filter(range) => {
                return Ok(Clause::Set(self.reader.pages.cache.get_or_insert_with(
                    self.reader.key(&range),
                    || {
                        let sets = self.reader.indexed(Section::Indexes, range.clone())?;
                        let size = size_of_sets(&sets);
                        Ok((sets, size))
                    },
                )?));
            }
            Node::All(parts) => return each(parts).map(Clause::all),
            Node::Any(parts) => return each(parts).map(Clause::Any),
            Node::Not(part) => return Ok(Clause::Not(self.clause(*part, boost)?.into())),
            Node::Boost(part, more) => return self.clause(*part, (boost * more).min(1e12)),
            Node::Fuzzy(..) | Node::Prefix(_) => unreachable!("they have been spelled out"),
        };
        let visible = lists.iter().zip(&self.corpus.visibility.hidden);
        let document_frequency = visible.map(|(list, hidden)| list.visible(Some(hidden))).sum();
        let weight = boost * self.corpus.statistics.weight(document_frequency);
        Ok(Clause::Leaf(Leaf { label, lists, document_frequency, weight }))
    }

    fn phrase(&self, tokens: &[Token], layer: usize) -> Spans {
        Spans::phrase(tokens.iter().map(|token| (token, &*self.spans[&token.term][layer])))
    }
}
