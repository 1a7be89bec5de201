//! An agent's settings as documents: write them, look back, and ask why a value is what it is.
//!
//! Run with `cargo run -p hashlake --example documents [STORE]`.

use hashlake::blocking::Store;
use hashlake::document::{Filter, Query, Value};

fn main() -> hashlake::Result<()> {
    let store = Store::create(&std::env::args().nth(1).unwrap_or("memory://".into()))?;
    let users = store.documents("users");

    let signed_up = users.put_many([
        ("user:ada", Value::parse_json(r#"{"theme": "dark", "languages": ["en", "fr"]}"#)?),
        ("user:lin", Value::parse_json(r#"{"theme": "dark", "languages": ["zh"]}"#)?),
    ])?;
    users.put("user:ada", Value::parse_json(r#"{"theme": "light", "languages": ["en"]}"#)?)?;

    let dark = Query::new().prefix("user:").filter(Filter::field("theme", "dark"));
    for (when, query) in [("now", dark.clone()), ("at first", dark.at_event(signed_up))] {
        let keys: Vec<_> = users.query(&query)?.into_iter().map(|user| user.key).collect();
        println!("dark theme {when}: {keys:?}");
    }
    for write in users.why("user:ada")? {
        println!("event {}: {} on {}", write.event, write.operation, write.branch);
    }
    Ok(())
}
