//! Hyperdimensional memory: recall by a misspelt cue and by structure, consolidation, and KMF.
//!
//! `cargo run --example hdc [STORE]`

use hashlake::blocking::Store;
use hashlake::hdc::{Config, Dialect, Put, Recall, TextEncoder, bundle};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = Store::create(&std::env::args().nth(1).unwrap_or("memory://".to_owned()))?;

    // Character trigrams forgive typing errors.
    let facts = store.hdc("facts");
    let mut config = Config::default();
    config.encoder.text = TextEncoder::CharNgrams(3);
    facts.create(&config)?;
    facts.put_many([
        Put::new("harbour pilot", "Call channel 12 before entering").id("pilot"),
        Put::new("harbour dues", "Paid by the tonne").id("dues"),
        Put::new("lighthouse keeper", "Retired in 1987").id("keeper"),
    ])?;
    let near = Recall::new().min_similarity(0.55);
    for found in facts.recall("harbor pilots", &near)? {
        println!("{:.2} {}", found.similarity, str::from_utf8(&found.item.value)?);
    }

    // A record is a bundle of roles, each bound to its filler. Any one pair recalls it.
    let people = store.hdc("people");
    let word = |word| TextEncoder::Whole.encode(word, config.dimension);
    for (name, city) in [("Ada", "Oslo"), ("Ben", "Lima")] {
        let pairs = [word("name")?.bind(&word(name)?)?, word("city")?.bind(&word(city)?)?];
        people.put(Put::new(bundle(&pairs)?, name).id(name))?;
    }
    let in_lima = people.recall(word("city")?.bind(&word("Lima")?)?, &near)?;
    println!("in Lima: {}", in_lima[0].item.id);

    // Items that are recalled together move closer, once the recalls are recorded.
    facts.recall_many(["harbour"; 40], &near)?;
    facts.record()?;
    println!("{:?}", facts.consolidate()?);

    let folder = tempfile::tempdir()?;
    let file = folder.path().join("facts.kmf");
    facts.export(&file, Dialect::Reference)?;
    println!("copied {} items", store.hdc("copy").import(&file)?);
    Ok(())
}
