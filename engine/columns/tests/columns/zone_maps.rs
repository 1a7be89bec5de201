//! A zone map prunes only when it is right to, and its estimates are close.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, NullArray, RecordBatch, StringArray};
use hashlake_columns::{Estimate, Filter, build_zone_map};
use hashlake_protocol::seeded::Rng;

use crate::expressions::condition;
use crate::table::table;

fn zone_maps(batch: &RecordBatch) -> HashMap<String, Vec<u8>> {
    let names = batch.schema_ref().fields().iter().map(|field| field.name().clone());
    names.zip(batch.columns().iter().map(build_zone_map)).collect()
}

fn estimate(filter: &Filter, zone_maps: &HashMap<String, Vec<u8>>) -> Estimate {
    filter.estimate(|column| zone_maps.get(column).map(Vec::as_slice))
}

#[test]
fn certain_estimates_are_never_wrong() {
    let mut rng = Rng::derive("zone_maps", 1);
    let batch = table(&mut rng, 1000);
    let stripes = [(0, 1), (1, 2), (3, 6), (10, 390), (400, 600)].map(|(at, n)| batch.slice(at, n));
    let zone_maps = stripes.each_ref().map(zone_maps);
    let (mut certain, mut error) = (0, 0.0);
    for n in 0..1000 {
        let sql = condition(&mut rng, n % 3);
        let filter = Filter::parse(&sql, &[], &batch.schema()).unwrap();
        for (stripe, zone_maps) in stripes.iter().zip(&zone_maps) {
            let (kept, rows) =
                (filter.evaluate(stripe).unwrap().count_set_bits(), stripe.num_rows());
            match estimate(&filter, zone_maps) {
                Estimate::None => assert_eq!(kept, 0, "{sql}"),
                Estimate::All => assert_eq!(kept, rows, "{sql}"),
                Estimate::Some(share) => {
                    assert!((0.0..=1.0).contains(&share), "{sql}: {share}");
                    error += if rows == 600 { (share - kept as f32 / 600.0).abs() } else { 0.0 };
                    continue;
                }
            }
            certain += 1;
        }
    }
    assert!(certain > 1500, "{certain}");
    assert!(error / 1000.0 < 0.08, "{error}");
}

#[test]
fn a_stripe_is_small_to_describe_and_skipped_when_it_can_be() {
    let texts =
        |text: fn(i64) -> String| Arc::new(StringArray::from_iter_values((0..4000).map(text)));
    let batch = RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(1000..5000)) as ArrayRef),
        ("lang", texts(|n| (if n % 100 == 0 { "de" } else { "fr" }).to_owned())),
        ("url", texts(|n| format!("https://example.org/a/long/way/down/{n}"))),
        ("body", texts(|_| "x".repeat(2000))),
    ])
    .unwrap();
    let zone_maps = zone_maps(&batch);
    assert!(zone_maps.values().all(|zone_map| zone_map.len() < 256));
    let of = |sql| estimate(&Filter::parse(sql, &[], &batch.schema()).unwrap(), &zone_maps);
    for sql in
        ["id < 1000", "id IN (5, 5000)", "lang = 'en'", "upper(lang) LIKE '%N'", "url LIKE 'ftp%x'"]
    {
        assert_eq!(of(sql), Estimate::None, "{sql}");
    }
    for sql in [
        "id BETWEEN 1000 AND 4999",
        "lang IN ('de', 'fr')",
        "url LIKE 'https:%'",
        "body IS NOT NULL",
    ] {
        assert_eq!(of(sql), Estimate::All, "{sql}");
    }
    for (sql, share) in [("lang = 'de'", 0.01), ("id >= 4600", 0.1), ("id = 2222", 0.00025)] {
        assert!((of(sql).share() / share - 1.0).abs() < 0.05, "{sql}: {:?}", of(sql));
    }
}

#[test]
fn missing_and_damaged_zone_maps_decide_nothing_and_never_panic() {
    let mut rng = Rng::derive("damaged zone_maps", 1);
    let batch = table(&mut rng, 300);
    let filter = Filter::parse("meta.n = 1 OR 'a' IN tags", &[], &batch.schema()).unwrap();
    assert!(matches!(filter.estimate(|_| None), Estimate::Some(_)));
    assert!(matches!(filter.estimate(|_| Some(&[])), Estimate::Some(_)));
    let absent = build_zone_map(&(Arc::new(NullArray::new(300)) as ArrayRef));
    assert_eq!(filter.estimate(|_| Some(&absent)), Estimate::None);

    let intact = zone_maps(&batch);
    for _ in 0..2000 {
        let filter = Filter::parse(&condition(&mut rng, 0), &[], &batch.schema()).unwrap();
        let Some(mut bytes) = filter.columns().first().map(|c| intact[c].clone()) else { continue };
        let at = rng.below(bytes.len() as u64) as usize;
        bytes[at] = rng.u32() as u8;
        assert!((0.0..=1.0).contains(&filter.estimate(|_| Some(&bytes)).share()));
    }
}
