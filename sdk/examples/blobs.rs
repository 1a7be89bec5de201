//! A file and the document that describes it, in one commit; then a read of part of the file.
//!
//! Run with `cargo run -p hashlake --example blobs [STORE]`.

use hashlake::blob::Content;
use hashlake::blocking::Store;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = Store::create(&std::env::args().nth(1).unwrap_or("memory://".into()))?;

    let mut transaction = store.transaction();
    transaction.put_blob("tools/example", Content::file(std::env::current_exe()?))?;
    transaction.put_document("notes", "tools/example", "the program that stored itself")?;
    transaction.commit()?;

    let before = store.cost().bytes_written;
    let copy = store.blobs().put("tools/copy", Content::file(std::env::current_exe()?))?;
    println!("a copy of {} bytes cost {}", copy.size, store.cost().bytes_written - before);

    println!("it starts with {:?}", store.blobs().open("tools/copy")?.read(..4)?);
    Ok(())
}
