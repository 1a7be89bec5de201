//! The index against a plain model, SQLite's FTS5 and the `bm25s` package.

use std::io::Write;
use std::process::{Command, Stdio};

use roaring::RoaringBitmap;

use super::*;
use crate::pack::{BundleOffset, Extent};
use crate::seeded::Rng;
use crate::{Address, Checksum, Error};

struct Index {
    root_bytes: Vec<u8>,
    root: Root,
    pack: Vec<u8>,
}

impl Index {
    fn of<S: AsRef<str>>(docs: impl IntoIterator<Item = (u32, S)>) -> Self {
        let (mut builder, mut pack) = (Builder::new(), Vec::new());
        docs.into_iter().for_each(|(doc, text)| builder.add(doc, text.as_ref()));
        let root_bytes = builder.finish(|page| {
            let place = BundleOffset { pack: 1, offset: pack.len() as u32 };
            pack.extend_from_slice(page);
            place.extent(0, page.len() as u32, Checksum::of(page))
        });
        Self { root: Root::decode(&root_bytes).unwrap(), root_bytes, pack }
    }

    fn read(&self, extent: Extent) -> &[u8] {
        &self.pack[extent.offset as usize..][..extent.len as usize]
    }

    fn postings(&self, term: &str) -> Postings {
        let decode = |page: Page| Postings::decode(self.read(page.postings), term).unwrap();
        self.root.page(term).map(decode).unwrap_or_default()
    }

    fn phrase(&self, text: &str) -> Spans {
        let tokens = query_tokens(text);
        let spans = |token: &Token| {
            let page = self.root.page(&token.term)?;
            Some(Spans::decode(self.read(page.postings), self.read(page.positions), token).unwrap())
        };
        let spans: Vec<_> = tokens.iter().map(|token| spans(token).unwrap_or_default()).collect();
        Spans::phrase(tokens.iter().zip(&spans))
    }

    fn vocabulary(&self) -> Vocabulary {
        Vocabulary::decode(self.read(self.root.vocabulary()).to_vec().into()).unwrap()
    }
}

/// Words whose frequencies fall off as a language's do.
fn sentence(rng: &mut Rng, words: u64) -> String {
    let word = |_| format!("w{}", 5000f64.powf(rng.unit()) as u32);
    (0..words).map(word).collect::<Vec<_>>().join(" ")
}

fn corpus(rng: &mut Rng, documents: usize) -> Vec<String> {
    let document = |_| {
        let words = rng.below(30);
        sentence(rng, words)
    };
    (0..documents).map(document).collect()
}

/// The lines that a script prints, given the documents, a line of `---` and the queries.
fn python(script: &str, docs: &[&str], queries: &[String]) -> Vec<String> {
    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/../.venv/bin/python");
    let python = std::env::var("HASHLAKE_PYTHON").unwrap_or(default.to_owned());
    let prelude = "import sys\n\
        docs, queries = (part.split('\\n') for part in sys.stdin.read().split('\\n---\\n'))\n";
    let mut child = Command::new(python)
        .args(["-c", &format!("{prelude}{script}")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("HASHLAKE_PYTHON names a Python that has bm25s");
    let input = format!("{}\n---\n{}", docs.join("\n"), queries.join("\n"));
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let lines: Vec<_> = String::from_utf8(output.stdout).unwrap().lines().map(Into::into).collect();
    assert!(output.status.success() && lines.len() == queries.len(), "the script failed");
    lines
}

#[test]
fn words_are_folded() {
    for (text, terms) in [
        ("The QUICK-fox's 2nd_try, v1.5", "the quick fox s 2nd try v1 5"),
        ("Café cafe\u{301} CAFÉ İstanbul Việt", "cafe cafe cafe istanbul viet"),
        ("Straße STRASSE ΟΔΌΣ οδος Ёж йод", "strasse strasse οδοσ οδοσ еж йод"),
        ("ﬁne ＡＢＣ１ soft\u{ad}ware a\u{a0}b 🙂", "fine abc1 software a b"),
        ("हिन्दी भाषा كَتَبَ", "हिन्दी भाषा كتب"),
        ("東京都に住む。猫 iPhone手机", "東京 京都 都に に住 住む 猫 iphone 手机"),
        ("ｶﾞｲﾄﾞ 서울에서", "ガイ イド 서울 울에 에서"),
        ("\u{301} ... \0", ""),
    ] {
        let found: Vec<_> = query_tokens(text).into_iter().map(|token| token.term).collect();
        assert_eq!(found.join(" "), terms);
    }
    assert_eq!(query_terms("b a B"), ["b", "a"]);
    assert_eq!(query_terms(&"ж".repeat(1000)), ["ж".repeat(64)]);
}

#[test]
fn text_without_spaces_is_found_by_any_part() {
    let index = Index::of((0..).zip(["東京都に住む猫", "京都の大学", "東、京", "ภาษาไทยง่าย"]));
    let docs = |text| index.phrase(text).postings().docs.clone();
    assert_eq!(docs("京都"), [0, 1]);
    assert_eq!(docs("東京都"), [0]);
    assert_eq!(docs("京"), [0, 1, 2]);
    assert_eq!(docs("住む猫"), [0]);
    assert_eq!(docs("ไทย"), [3]);
    assert!(docs("京都に大学").is_empty());
}

#[test]
fn every_term_is_on_the_page_that_the_root_names() {
    let mut rng = Rng::derive("text pages", 1);
    let texts = corpus(&mut rng, 12_000);
    let mut docs: Vec<_> = (0..).map(|n| n * 7).zip(&texts).collect();
    docs.last_mut().unwrap().0 = u32::MAX;
    let mut model = std::collections::BTreeMap::<&str, Postings>::new();
    for &(doc, text) in &docs {
        let mut words: Vec<_> = text.split_whitespace().collect();
        words.sort_unstable();
        for run in words.chunk_by(|a, b| a == b) {
            model.entry(run[0]).or_default().push(doc, run.len() as u32, words.len() as u32);
        }
    }
    rng.shuffle(&mut docs);
    let index = Index::of(docs);

    assert!(index.root.extents().count() > 40);
    assert!(index.root_bytes.len() * 200 < index.pack.len());
    assert_eq!(index.root.extents().map(|e| e.len as usize).sum::<usize>(), index.pack.len());
    for (term, postings) in model.iter().step_by(3) {
        assert_eq!(&index.postings(term), postings);
        assert_eq!(index.postings(&format!("{term}!")), Postings::default());
    }
    assert_eq!(index.root.page("a"), None, "the first page holds one common term alone");
    assert_eq!(Index::of([(0, "")]).root.page("a"), None);
}

#[test]
fn scores_over_segments_with_hidden_documents_equal_those_of_bm25s() {
    let mut rng = Rng::derive("bm25", 1);
    let segments = [5000, 700, 1].map(|documents| corpus(&mut rng, documents));
    let indexes = segments.each_ref().map(|texts| Index::of((0..).zip(texts)));
    let hidden = segments.each_ref().map(|texts| {
        (0..texts.len() as u32).filter(|_| rng.below(5) == 0).collect::<RoaringBitmap>()
    });
    let visible: Vec<(usize, u32)> = (0..3)
        .flat_map(|s| (0..segments[s].len() as u32).map(move |doc| (s, doc)))
        .filter(|&(s, doc)| !hidden[s].contains(doc))
        .collect();
    let texts: Vec<_> = visible.iter().map(|&(s, doc)| &*segments[s][doc as usize]).collect();
    let queries: Vec<_> = (0..40).map(|n| sentence(&mut rng, 1 + n % 8)).collect();
    let script = "import bm25s
index = bm25s.BM25(k1=1.2, b=0.75, method='atire', idf_method='lucene')
index.index([doc.split() for doc in docs], show_progress=False)
for query in queries:
    print(*index.get_scores(list(set(query.split()))))";
    let visible_part = |(index, hidden): (&Index, _)| {
        Statistics::of(&index.root)
            .hide(&Lengths::decode(index.read(index.root.lengths())).unwrap(), hidden)
    };
    let statistics = indexes.iter().zip(&hidden).map(visible_part).sum();

    for (query, line) in queries.iter().zip(python(script, &texts, &queries)) {
        let expected: Vec<f32> = line.split(' ').map(|score| score.parse().unwrap()).collect();
        let terms = query_terms(query);
        let postings =
            indexes.each_ref().map(|i| terms.iter().map(|t| i.postings(t)).collect::<Vec<_>>());
        let sources = [0, 1, 2].map(|s| IndexPostings {
            terms: postings[s].iter().collect(),
            hidden: Some(&hidden[s]),
        });
        let all = rank(statistics, &sources, usize::MAX, |_, _| true);
        assert_eq!(all.len(), expected.iter().filter(|&&score| score > 0.0).count());
        assert!(all.is_sorted_by(|a, b| a.score >= b.score));
        for hit in &all {
            let theirs = expected[visible.binary_search(&(hit.source, hit.doc)).unwrap()];
            assert!((hit.score - theirs).abs() < 1e-4, "{query}: {hit:?} against {theirs}");
        }
        for k in [0, 1, 10] {
            let odd: Vec<_> = all.iter().filter(|hit| hit.doc % 2 == 1).take(k).copied().collect();
            assert_eq!(rank(statistics, &sources, k, |_, doc| doc % 2 == 1), odd);
        }
    }
}

#[test]
fn phrases_and_nearness_match_as_in_fts5() {
    let mut rng = Rng::derive("phrases", 1);
    let texts = corpus(&mut rng, 3000);
    let index = Index::of((0..).zip(&texts));
    let (mut queries, mut ours) = (Vec::new(), Vec::new());
    for n in 0..200 {
        let mut phrase = |words| {
            let words: Vec<_> = (0..words).map(|_| format!("w{}", 1 + rng.below(6))).collect();
            words.join(" ")
        };
        let (a, b, gap) = (phrase(1 + n % 3), phrase(1 + n % 2), n % 5);
        queries.extend([format!("\"{a}\""), format!("NEAR(\"{a}\" \"{b}\", {gap})")]);
        ours.extend([index.phrase(&a), index.phrase(&a).near(&index.phrase(&b), gap)]);
    }
    let script = "import sqlite3
db = sqlite3.connect(':memory:')
db.execute('create virtual table t using fts5(body)')
db.executemany('insert into t(rowid, body) values (?, ?)', enumerate(docs))
for query in queries:
    print([doc for doc, in db.execute('select rowid from t(?) order by rowid', [query])])";
    let texts: Vec<_> = texts.iter().map(String::as_str).collect();
    for ((query, ours), theirs) in queries.iter().zip(&ours).zip(python(script, &texts, &queries)) {
        assert_eq!(format!("{:?}", ours.postings().docs), theirs, "{query}");
    }
    assert!(ours.iter().filter(|spans| !spans.postings().docs.is_empty()).count() > 200);
}

#[test]
fn similar_terms_are_those_within_the_edits() {
    let mut rng = Rng::derive("fuzzy", 1);
    let mut word = || -> String {
        (0..1 + rng.below(6)).map(|_| ['a', 'b', 'ж', 'з', 'ა'][rng.below(5) as usize]).collect()
    };
    let words: std::collections::BTreeSet<_> = (0..1500).map(|_| word()).collect();
    let vocabulary = Index::of((0..).zip(&words)).vocabulary();
    for edits in (0..30).map(|n| n % 3) {
        let query = word();
        let distances = words.iter().map(|w| (w.clone(), strsim::osa_distance(w, &query) as u32));
        let mut expected: Vec<_> = distances.filter(|&(_, distance)| distance <= edits).collect();
        expected.sort_by_key(|&(_, distance)| distance);
        assert_eq!(vocabulary.similar(&query, edits), expected);
        let longer = words.iter().filter(|word| word.starts_with(&query)).take(5);
        assert!(longer.eq(&vocabulary.starting_with(&query, 5)));
    }
}

#[test]
fn damaged_bytes_never_panic() {
    let index = Index::of((0..).zip(["a cat and a dog", "the cat", "catalogue of cats"]));
    let page = index.root.page("cat").unwrap();
    let damaged = |bytes: &[u8]| {
        let flip =
            |at: usize, mask: u8| [&bytes[..at], &[bytes[at] ^ mask], &bytes[at + 1..]].concat();
        let variants = |at| [bytes[..at].to_vec(), flip(at, 1), flip(at, 0x80), flip(at, 0xff)];
        (0..bytes.len()).flat_map(variants).collect::<Vec<_>>()
    };
    let (postings, positions) = (index.read(page.postings), index.read(page.positions));
    let mut refused = 0;
    for token in query_tokens("a cat the") {
        let spans = |a: &[u8], b: &[u8]| Spans::decode(a, b, &token).map(|s| s.near(&s, 1));
        refused +=
            damaged(postings).iter().filter(|bytes| spans(bytes, positions).is_err()).count();
        refused +=
            damaged(positions).iter().filter(|bytes| spans(postings, bytes).is_err()).count();
    }
    for bytes in damaged(&index.root_bytes) {
        refused += usize::from(Root::decode(&bytes).map(|root| root.page("cat")).is_err());
    }
    assert!(refused > 100);
    for bytes in damaged(index.read(index.root.vocabulary())) {
        assert!(Vocabulary::decode(bytes.into()).is_err());
    }
    assert!(matches!(Root::decode(&[2]), Err(Error::Newer { found: 2, .. })));
}

#[test]
fn the_format_is_pinned() {
    let index = Index::of([(0, "a cat"), (2, "Cats, a cat, a")]);
    let page = index.root.page("cat").unwrap();
    let postings = b"\0\x01a\x02\x03\x05\0\x02\x03\x02\x04\0\x03cat\x02\x02\x04\0\x02\x02\x04\x03\x01s\x01\x01\x02\x04\x04";
    assert_eq!(index.read(page.postings), postings);
    assert_eq!(index.read(page.positions), [0, 1, 2, 1, 2, 0]);
    assert_eq!(index.read(index.root.lengths()), [0, 2, 2, 4]);
    assert_eq!(
        Address::of(&index.root_bytes).to_string(),
        "d3qep4wnufzoybf4x4xmlt4rbycltvvyrnrgmo7u42l3rq5b4q7lc"
    );
}
