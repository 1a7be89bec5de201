//! Seeded random filters over the columns of `table`.

use hashlake_protocol::seeded::Rng;

use crate::table::{WORDS, path, pick, small};

const COMPARISONS: [&str; 7] = ["=", "<>", "!=", "<", "<=", ">", ">="];

pub fn condition(rng: &mut Rng, depth: u32) -> String {
    if depth == 0 {
        return predicate(rng);
    }
    let (a, b) = (condition(rng, depth - 1), condition(rng, depth - 1));
    match rng.below(8) {
        0 => format!("{a} AND {b}"),
        1 => format!("{a} OR {b}"),
        2 => format!("({a}) AND ({b})"),
        3 => format!("NOT ({a} OR {b})"),
        4 => format!("NOT {a}"),
        5 => format!("({a}) IS {}{}", not(rng), pick(rng, &["TRUE", "FALSE", "NULL"])),
        6 => format!("({a} OR {b}) AND {}", predicate(rng)),
        _ => a,
    }
}

fn not(rng: &mut Rng) -> &'static str {
    pick(rng, &["", "NOT "])
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn word(rng: &mut Rng) -> String {
    quote(pick(rng, &WORDS))
}

fn number(rng: &mut Rng) -> String {
    match rng.below(6) {
        0 => format!("{}.5", small(rng)),
        1 => pick(rng, &["0.1", "2.50", "-0.0", "300", "-129", "18446744073709551615"]).to_owned(),
        2 => format!("{}", small(rng) * 90),
        _ => small(rng).to_string(),
    }
}

fn date(rng: &mut Rng) -> String {
    pick(rng, &["2023-12-29", "2023-12-31", "2024-01-01", "2024-01-02", "2030-01-01"]).to_owned()
}

fn instant(rng: &mut Rng) -> String {
    match rng.below(4) {
        0 => format!("'{}'", date(rng)),
        1 => format!("DATE '{}'", date(rng)),
        2 => format!("TIMESTAMP '{} 06:00:00.25'", date(rng)),
        _ => format!("TIMESTAMPTZ '{}T08:00:00+02:00'", date(rng)),
    }
}

const NUMBERS: &[&str] = &[
    "tiny",
    "int",
    "big",
    "row",
    "huge",
    "price",
    "real",
    "single",
    "meta.n",
    "numbers[1]",
    "numbers[-1]",
    "counts['A']",
    "length(text)",
    "len(tags)",
    "big % 7",
    "-int",
    "price * 3",
    "int + big * 2 - 1",
    "big / 4",
    "real + 1",
    "int % tiny",
    "real / int",
];
const TEXTS: &[&str] =
    &["text", "view", "coded", "meta.s", "tags[2]", "lower(text)", "upper(coded)", "\"TEXT\""];

/// Terms that can be compared with each other, and literals for them.
fn family(rng: &mut Rng) -> (&'static [&'static str], fn(&mut Rng) -> String) {
    match rng.below(12) {
        0..4 => (NUMBERS, number),
        4..7 => (TEXTS, word),
        7 => (&["path"], |rng| quote(&path(rng))),
        8 | 9 => (&["day", "seen", "utc", "seen::DATE", "CAST(utc AS DATE)"], instant),
        10 => (&["clock"], |rng| format!("TIME '{:02}:00:00'", rng.below(24))),
        _ => (&["took"], |rng| format!("INTERVAL {} SECOND", rng.below(9) * 15)),
    }
}

fn predicate(rng: &mut Rng) -> String {
    let (terms, literal) = family(rng);
    let value = |rng: &mut Rng| if rng.below(15) == 0 { "NULL".to_owned() } else { literal(rng) };
    let list = |rng: &mut Rng, most, item: &dyn Fn(&mut Rng) -> String| {
        (0..=rng.below(most)).map(|_| item(rng)).collect::<Vec<_>>().join(", ")
    };
    let (term, how, not) = (pick(rng, terms), pick(rng, &COMPARISONS), not(rng));
    match rng.below(17) {
        0..3 => format!("{term} {how} {}", value(rng)),
        3 => format!("{} {how} {term}", value(rng)),
        4 => format!("{term} {how} {}", pick(rng, terms)),
        5 => format!("{term} {not}IN ({})", list(rng, 12, &value)),
        6 => format!("{term} {not}BETWEEN {} AND {}", value(rng), value(rng)),
        7 => format!("{} IS {not}NULL", pick(rng, &[term, term, "tags", "meta", "counts"])),
        8 => format!("({term} IS {not}DISTINCT FROM {})", value(rng)),
        9 => pick(rng, &["flag", "flag = false", "flag IS NOT TRUE", "1 = 1", "NULL"]).to_owned(),
        10 | 11 => {
            let pieces = ["%", "%", "_", "a", "A", "b", "c", "é", "!%", "!_", "京"];
            let pattern: String = (0..rng.below(5)).map(|_| pick(rng, &pieces)).collect();
            let (like, escape) = (pick(rng, &["LIKE", "ILIKE"]), pick(rng, &["", " ESCAPE '!'"]));
            format!("{} {not}{like} '{pattern}'{escape}", pick(rng, TEXTS))
        }
        12 => format!("path {not}LIKE '{}{}'", path(rng), pick(rng, &["%", "_", ""])),
        13 => {
            let function = pick(rng, &["starts_with", "ends_with", "contains"]);
            format!("{function}({}, {})", pick(rng, TEXTS), word(rng))
        }
        14 => match rng.below(2) {
            0 => format!("list_contains(numbers, {})", small(rng)),
            _ => format!("{} {not}IN tags", word(rng)),
        },
        15 => format!("{} {how} ANY(numbers)", small(rng)),
        _ => format!("list_has_{}(tags, [{}])", pick(rng, &["any", "all"]), list(rng, 3, &word)),
    }
}
