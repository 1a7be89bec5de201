//! Agreement with Smritidb, on its own recorded results.

use std::path::Path;

use hashlake_hdc::*;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::rig::{Rig, key};

fn sample(name: &str) -> Vec<u8> {
    let folder = std::env::var("HASHLAKE_CONFORMANCE").expect("HASHLAKE_CONFORMANCE is set");
    std::fs::read(Path::new(&folder).join("hdc").join(name)).unwrap()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

/// Checks one line of a file of operations.
fn check_operation(line: &str) {
    let case: Value = serde_json::from_str(line).unwrap();
    let dimension = number(&case["dim"]);
    let encode = |encoder: TextEncoder| encoder.encode(text(&case["text"]), dimension);
    let embed = |encoder: EmbeddingEncoder| {
        let embedding: Vec<f32> = serde_json::from_value(case["embedding"].clone()).unwrap();
        encoder.encode(&embedding, dimension)
    };
    let found = match text(&case["op"]) {
        "permute" => Ok(key(text(&case["string"]), dimension).permute(case["k"].as_i64().unwrap())),
        "bundle" => {
            let members = list(&case["strings"]).iter().map(|name| key(text(name), dimension));
            bundle(&members.collect::<Vec<_>>())
        }
        "level" => embed(EmbeddingEncoder::Level),
        "projection" => embed(EmbeddingEncoder::Projection),
        "whole" => encode(TextEncoder::Whole),
        "words" => encode(TextEncoder::Words),
        "unicode_words" => encode(TextEncoder::UnicodeWords),
        "word_ngrams" => encode(TextEncoder::WordNgrams(number(&case["n"]) as u8)),
        "char_ngrams" => encode(TextEncoder::CharNgrams(number(&case["n"]) as u8)),
        other => panic!("unknown operation {other}"),
    };
    assert_eq!(hex(found.unwrap().as_bytes()), text(&case["hex"]), "{line}");
}

#[test]
fn our_pinned_vectors_hold() {
    include_str!("../../../../../spec/vectors/hdc.jsonl").lines().for_each(check_operation);
}

#[test]
#[ignore = "needs HASHLAKE_CONFORMANCE: see scripts/test"]
fn recorded_operations_match() {
    let file = sample("operations.jsonl");
    String::from_utf8(file).unwrap().lines().for_each(check_operation);
}

#[test]
#[ignore = "needs HASHLAKE_CONFORMANCE: see scripts/test"]
fn the_golden_corpus_matches() {
    let file = sample("smritidb-golden.json");
    let corpus: serde_json::Map<String, Value> = serde_json::from_slice(&file).unwrap();
    let sections = corpus.iter().filter_map(|(name, cases)| Some((name, cases.as_array()?)));
    for (section, case) in sections.flat_map(|(name, cases)| cases.iter().map(move |c| (name, c))) {
        let dimension = number(&case["dim"]);
        let random = |seed: &Value| Hypervector::random(text(seed).as_bytes(), dimension).unwrap();
        let encode = |encoder: TextEncoder| encoder.encode(text(&case["text"]), dimension).unwrap();
        let found = match section.as_str() {
            "random_hv" => random(&case["seed_utf8"]),
            "encode_string" => key(text(&case["input"]), dimension),
            "bundle" => {
                bundle(&list(&case["seeds"]).iter().map(random).collect::<Vec<_>>()).unwrap()
            }
            "text_bag_of_words" => encode(TextEncoder::Words),
            "text_char_ngrams" => encode(TextEncoder::CharNgrams(number(&case["n"]) as u8)),
            "similarity_pairs" => {
                let similarity = random(&case["a_seed"]).similarity(&random(&case["b_seed"]));
                assert_eq!(similarity.ok(), case["expected"].as_f64());
                continue;
            }
            "bind_round_trip" => {
                let (a, b) = (random(&case["a_seed"]), random(&case["b_seed"]));
                let similarity = a.bind(&b).unwrap().unbind(&b).unwrap().similarity(&a);
                assert_eq!(similarity.ok(), case["expected_similarity_to_a"].as_f64());
                continue;
            }
            other => panic!("unknown section {other}"),
        };
        let bits: Vec<u8> = found.bits().map(u8::from).collect();
        assert_eq!(hex(&Sha256::digest(bits)), text(&case["sha256"]), "{section}: {case}");
    }
}

#[test]
#[ignore = "needs HASHLAKE_CONFORMANCE: see scripts/test"]
fn reference_files_are_read_recalled_and_written_again_byte_for_byte() {
    for name in ["empty", "default-dimension", "odd-dimension"] {
        let file = sample(&format!("{name}.kmf"));
        let listed: Value = serde_json::from_slice(&sample(&format!("{name}.json"))).unwrap();
        let mut rig = Rig::empty();
        assert_eq!(rig.import(&file).unwrap(), list(&listed["items"]).len());
        assert_eq!(rig.info().config.dimension, number(&listed["dimension"]));
        assert_eq!(rig.info().config.encoder.embedding, EmbeddingEncoder::Level);
        for expected in list(&listed["items"]) {
            let item = rig.get(text(&expected["id"])).unwrap();
            let found = serde_json::json!({
                "id": item.id, "tags": item.tags, "metadata": item.metadata,
                "createdAt": item.created_at, "accessCount": item.access_count,
                "lastAccessedAt": item.last_accessed_at, "value": str::from_utf8(&item.value).unwrap(),
            });
            assert_eq!(&found, expected);
        }
        for recall in list(&listed["recalls"]) {
            let floor = recall["min_similarity"].as_f64().unwrap();
            let options = Recall::new().k(number(&recall["top_k"])).min_similarity(floor);
            let found = rig.recall(text(&recall["cue"]), options);
            let found: Vec<_> =
                found.iter().map(|it| (&*it.item.id, Some(it.similarity))).collect();
            let expected = list(&recall["matches"]).iter();
            let expected = expected.map(|it| (text(&it["id"]), it["similarity"].as_f64()));
            assert_eq!(found, expected.collect::<Vec<_>>());
        }
        assert!(rig.export(Dialect::Reference) == file, "{name} changed");

        let mut again = Rig::empty();
        again.import(&rig.export(Dialect::Draft)).unwrap();
        assert!(again.export(Dialect::Reference) == file, "{name} changed in the draft dialect");
    }
}
