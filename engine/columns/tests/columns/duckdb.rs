//! Random filters keep the same rows as in DuckDB.

use std::io::Write;
use std::process::{Command, Stdio};

use arrow_ipc::writer::StreamWriter;
use hashlake_columns::Filter;
use hashlake_protocol::seeded::Rng;

use crate::expressions::condition;
use crate::table::table;

/// Reads an Arrow stream and then a filter a line, and prints a digit for each row of each.
const SCRIPT: &str = r#"
import sys, duckdb, pyarrow
source = pyarrow.ipc.open_stream(sys.stdin.buffer).read_all()
db = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
db.execute("set timezone = 'UTC'; set error_on_division_by_zero = false; create table t as from source")
for sql in sys.stdin.buffer.read().decode().splitlines():
    kept = {row for row, in db.execute(f'select "row" from t where {sql}').fetchall()}
    print("".join("01"[row in kept] for row in range(len(source))))
"#;

#[test]
fn random_filters_agree_with_duckdb() {
    let seed = std::env::var("HASHLAKE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = Rng::derive("duckdb", seed);
    let batch = table(&mut rng, 200);
    let filters: Vec<_> = (0..1500).map(|n| condition(&mut rng, n % 3)).collect();
    let mut input = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    input.write(&batch).unwrap();
    let input = [input.into_inner().unwrap(), filters.join("\n").into_bytes()].concat();

    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/../../.venv/bin/python");
    let mut python = Command::new(std::env::var("HASHLAKE_PYTHON").unwrap_or(default.to_owned()))
        .args(["-c", SCRIPT])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("HASHLAKE_PYTHON names a Python that has duckdb and pyarrow");
    python.stdin.take().unwrap().write_all(&input).unwrap();
    let output = String::from_utf8(python.wait_with_output().unwrap().stdout).unwrap();
    let answers: Vec<_> = output.lines().collect();
    assert_eq!(filters.get(answers.len()), None, "DuckDB refused this filter");

    let mut disagreements = Vec::new();
    for (sql, theirs) in filters.iter().zip(&answers) {
        let filter =
            Filter::parse(sql, &[], &batch.schema()).unwrap_or_else(|e| panic!("{sql}: {e}"));
        let ours = filter.evaluate(&batch).unwrap();
        if let Some(row) = ours.iter().zip(theirs.bytes()).position(|(a, b)| a != (b == b'1')) {
            disagreements.push(format!("{sql}: we say {} of row {row}", ours.value(row)));
        }
        assert_eq!(filter.evaluate(&batch.slice(67, 70)).unwrap(), ours.slice(67, 70), "{sql}");
    }
    disagreements.sort_by_key(String::len);
    assert!(disagreements.is_empty(), "seed {seed}:\n{}", disagreements.join("\n"));
    assert!(answers.iter().filter(|rows| rows.contains('0') && rows.contains('1')).count() > 1000);
}
