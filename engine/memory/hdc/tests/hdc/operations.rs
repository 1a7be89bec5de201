//! Hypervector operations against their definitions, bit by bit, and the encoders.

use hashlake_hdc::*;
use proptest::prelude::*;

use crate::rig::{key, seeded};

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn permuting_moves_every_bit(dimension in 1usize..1200, by: i64) {
        let before: Vec<bool> = key("a", dimension).bits().collect();
        let mut expected = before.clone();
        expected.rotate_right(by.rem_euclid(dimension as i64) as usize);
        let permuted = key("a", dimension).permute(by);
        prop_assert_eq!(permuted.bits().collect::<Vec<_>>(), expected);
        prop_assert_eq!(&Hypervector::from_bytes(permuted.as_bytes(), dimension).unwrap(), &permuted);
    }

    #[test]
    fn a_bundle_is_the_majority(dimension in 1usize..600, count in 1usize..40) {
        let members: Vec<_> = (0..count).map(|n| key(&n.to_string(), dimension)).collect();
        let mut ones = vec![0; dimension];
        for member in &members {
            ones.iter_mut().zip(member.bits()).for_each(|(ones, bit)| *ones += usize::from(bit));
        }
        let bundled = bundle(&members).unwrap();
        for (bit, ones) in bundled.bits().zip(ones).filter(|(_, ones)| 2 * ones != count) {
            prop_assert_eq!(bit, 2 * ones > count);
        }
        prop_assert_eq!(bundle(members.iter().rev()).unwrap(), bundled);
    }
}

#[test]
fn a_filler_is_recovered_from_a_record() {
    let [name, city, ada, oslo] = ["name", "city", "ada", "oslo"].map(|word| key(word, 10_000));
    let record = bundle(&[name.bind(&ada).unwrap(), city.bind(&oslo).unwrap()]).unwrap();
    let filler = record.unbind(&city).unwrap();
    assert!(filler.similarity(&oslo).unwrap() > 0.7);
    assert!(filler.similarity(&ada).unwrap() < 0.53);
}

#[test]
fn dimensions_must_agree() {
    let (a, b) = (key("a", 1024), key("b", 1025));
    let errors = [a.bind(&b).err(), a.similarity(&b).err(), bundle([&a, &b]).err()];
    for error in errors {
        assert!(matches!(
            error,
            Some(Error::DimensionMismatch { expected: 1024, found: 1025, .. })
        ));
    }
    assert!(matches!(Hypervector::from_bytes(&[0; 3], 1024), Err(Error::DimensionMismatch { .. })));
    assert!(matches!(bundle([]), Err(Error::Invalid(_))));
    assert!(matches!(Hypervector::random(b"", 0), Err(Error::Invalid(_))));
    assert!(matches!(Hypervector::random(b"", usize::MAX), Err(Error::Invalid(_))));
}

#[test]
fn projections_keep_angles_and_levels_do_not() {
    for length in [2, 384, 1000] {
        let at = |encoder: EmbeddingEncoder, angle: f32, scale: f32| {
            let mut embedding = vec![0.0; length];
            (embedding[0], embedding[length - 1]) = (angle.cos() * scale, angle.sin() * scale);
            encoder.encode(&embedding, 10_000).unwrap()
        };
        let origin = at(EmbeddingEncoder::Projection, 0.0, 1.0);
        for (angle, scale) in [(0.03, 1e-30), (0.8, 3e38), (2.5, 1.0)] {
            let found = origin.similarity(&at(EmbeddingEncoder::Projection, angle, scale)).unwrap();
            let expected = 1.0 - f64::from(angle) / std::f64::consts::PI;
            assert!((found - expected).abs() < 0.02, "{found} at {angle} in {length}");
        }
        let [a, b] = [0.0, 0.03].map(|angle| at(EmbeddingEncoder::Level, angle, 1.0));
        assert!(a.similarity(&b).unwrap() < 0.52);
    }
}

#[test]
fn embeddings_with_no_direction_are_refused() {
    let refusal = |embedding: &[f32]| {
        EmbeddingEncoder::Projection.encode(embedding, 1024).unwrap_err().to_string()
    };
    assert_eq!(refusal(&[1.0, f32::NAN]), "element 1 of the embedding is NaN");
    assert!(refusal(&[0.0, -0.0]).contains("all zeros"));
    assert!(refusal(&[]).contains("not 0"));
    assert!(refusal(&vec![1.0; MAX_EMBEDDING_LENGTH + 1]).contains("not 65537"));
}

#[test]
fn text_encoders_find_what_they_promise() {
    let similarity = |encoder: &str, a, b| {
        let encoder: TextEncoder = encoder.parse().unwrap();
        encoder.encode(a, 10_000).unwrap().similarity(&encoder.encode(b, 10_000).unwrap()).unwrap()
    };
    assert_eq!(similarity("words", "Dog bites man", "man, BITES dog!"), 1.0);
    assert!(similarity("word-ngrams:2", "dog bites man", "man bites dog") < 0.7);
    assert!(similarity("char-ngrams", "photograph", "fotograph") > 0.7);
    assert!(similarity("words", "тихая гавань утром", "тихая гавань") < 0.53);
    assert!(similarity("unicode-words", "тихая гавань утром", "Тихая гавань") > 0.7);
    assert!(similarity("unicode-words", "東京の港", "東京") > 0.65);
    assert_eq!(similarity("unicode-words", "Zu\u{308}rich", "zürich"), 1.0);
    for name in ["", "word", "words:2", "char-ngrams:0", "char-ngrams:17", "word-ngrams:x"] {
        assert!(name.parse::<TextEncoder>().is_err(), "{name}");
    }
}
