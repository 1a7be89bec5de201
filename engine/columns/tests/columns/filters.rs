//! Parameters, messages and limits of filters.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use arrow_array::*;
use hashlake_columns::{Filter, Param};

fn people() -> RecordBatch {
    let day = 86_400_000;
    RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from(vec![1, 2, i64::MAX])) as ArrayRef),
        ("name", Arc::new(StringArray::from(vec![Some("O'Neil"), Some("x' OR '1'='1"), None]))),
        ("language", Arc::new(StringArray::from(vec!["en", "de", "en"]))),
        ("order", Arc::new(Float32Array::from(vec![0.1, 0.2, f32::INFINITY]))),
        ("date", Arc::new(TimestampMillisecondArray::from(vec![0, day, 2 * day]))),
        ("größe cm", Arc::new(UInt8Array::from(vec![0, 170, 255]))),
        ("hash", Arc::new(BinaryArray::from(vec![&b"\xff"[..], b"\xff\0", b""]))),
        ("unset", Arc::new(NullArray::new(3))),
    ])
    .unwrap()
}

fn parse(sql: &str, params: &[Param]) -> hashlake_columns::Result<Filter> {
    Filter::parse(sql, params, &people().schema())
}

fn rows(filter: &Filter) -> Vec<usize> {
    filter.evaluate(&people()).unwrap().set_indices().collect()
}

#[track_caller]
fn keeps(sql: &str, params: &[Param], expected: &[usize]) {
    assert_eq!(rows(&parse(sql, params).unwrap()), expected, "{sql:.80}");
}

#[test]
fn parameters_stay_values() {
    keeps("name = ?", &["O'Neil".into()], &[0]);
    keeps("name = ?", &["x' OR '1'='1".into()], &[1]);
    keeps("name = 'O''Neil' OR name = '?'", &[], &[0]);
    keeps("id = $2 OR language = $1 AND id > $2", &["en".into(), 2.into()], &[1, 2]);
    keeps("id IN ? AND id NOT IN (?)", &[vec![1, 2].into(), vec![2].into()], &[0]);
    keeps("id IN ?", &[Param::List(vec![])], &[]);
    keeps("name NOT IN ()", &[], &[0, 1, 2]);
    keeps("? IS NULL OR id = 1", &[None::<i64>.into()], &[0, 1, 2]);
    keeps("order = ? OR order = ?", &[0.1.into(), 0.2f32.into()], &[0, 1]);
    keeps("id < ?", &[f64::NAN.into()], &[0, 1, 2]);
    keeps("hash > ? OR hash = x''", &[b"\xff"[..].into()], &[1, 2]);
    keeps("date > ?", &[(UNIX_EPOCH + Duration::from_nanos(1)).into()], &[1, 2]);
}

#[test]
fn literals_are_compared_exactly() {
    keeps("id = 9223372036854775807", &[], &[2]);
    keeps("id > 9223372036854775806.5", &[], &[2]);
    keeps("id + 1 > 9223372036854775807", &[], &[2]);
    keeps("id < 1e300 AND id > -1e-300 AND id <> '2'", &[], &[0, 2]);
    keeps("order > 1e300", &[], &[2]);
    keeps("`größe cm` > -1 AND \"Größe cm\" < 256", &[], &[0, 1, 2]);
    keeps("date = '1970-01-02 01:00+01:00' OR date = '1970-01-03 00:00 UTC'", &[], &[1, 2]);
    keeps("date < DATE '9999-12-31' AND date > '0001-01-01' -- always", &[], &[0, 1, 2]);
    keeps("unset = 1 OR NOT unset LIKE 'a' OR 'a' IN unset OR unset.x > 1", &[], &[]);
}

#[test]
fn tokens_have_each_of_their_spellings() {
    keeps("id==1_0/1_0.0 OR id=.2E+1", &[], &[0, 1]);
    keeps("id IN (1L, 2L)", &[], &[0, 1]);
    keeps("id<-1 OR id!=1.AND id<=2e0", &[], &[1]);
    keeps("hash = X'FF00' OR hash = 0xff", &[], &[0, 1]);
    keeps("id = ?2 OR id = ?1", &[1.into(), 2.into()], &[0, 1]);
    keeps("/* a /* nested */ é ' */ id -- it's\r\n=\u{a0}1/**/", &[], &[0]);
    keeps("name <> '-- /* \\'", &[], &[0, 1]);
}

#[test]
fn filters_combine_with_a_time_range() {
    let range = |since: Option<&str>, until: Option<&str>| {
        Filter::time_range("date", since.map(Into::into), until.map(Into::into), &people().schema())
    };
    assert_eq!(rows(&range(Some("1970-01-02"), Some("1970-01-03")).unwrap()), [1]);
    assert_eq!(rows(&range(None, None).unwrap()), [0, 1, 2]);
    assert!(range(Some("yesterday"), None).unwrap_err().to_string().contains("2024-01-31"));
    let both = parse("LANGUAGE = 'en'", &[]).unwrap().and(range(Some("1970-01-02"), None).unwrap());
    assert_eq!(rows(&both), [2]);
    assert_eq!(both.columns(), ["language", "date"]);
}

#[test]
fn a_column_that_a_batch_lacks_is_null() {
    let older = people().project(&[0]).unwrap();
    let kept = |sql| parse(sql, &[]).unwrap().evaluate(&older).unwrap().count_set_bits();
    assert_eq!((kept("name IS NULL"), kept("name <> 'a'")), (3, 0));
}

#[test]
fn mistakes_are_explained() {
    for (sql, message) in [
        ("langauge = 'en'", r#"there is no column "langauge"; did you mean "language"?"#),
        ("lang = 'en'", r#"did you mean "language"?"#),
        ("zzz = 1", r#"the columns are "id", "name","#),
        ("language = en", "text goes in single quotes"),
        ("language = \"en\"", "text goes in single quotes"),
        ("language = ‘en’", "plain single quotes"),
        ("name = 'O'Neil'", "'O''Neil'"),
        ("language = 7", r#"column "language" (utf8) cannot be compared with the number 7"#),
        ("id = 'one'", r#"cannot be compared with the text "one""#),
        ("id = name", r#"cannot be compared with column "name""#),
        ("date > '01/02/2024'", "write '2024-01-31'"),
        ("date > 2024-01-31", "write '2024-01-31'"),
        ("date > DATE '2024-02-30'", "is not a valid DATE"),
        ("id LIKE '1%'", "is not text"),
        ("lowr(name) = 'a'", r#"did you mean "lower"?"#),
        ("id", "is not a condition"),
        ("id = 1 && id = 2", "at character 8, but found \"&&\"; write AND"),
        ("id = 1; DROP TABLE t", "at character 7"),
        ("id = 1 OR\n`größe cm` = 1 <=> 1", "at line 2, character 16, but found \"<=>\""),
        ("!(id = 1)", "write NOT"),
        ("id = \"a\"\"", "a quote that is never closed, at character 6"),
        ("id = 1 /* /* */", "a comment that is never closed, at character 8"),
        ("id = 1__0", "not between digits"),
        ("id = 1._0", "not between digits"),
        ("id = 1 AND", "expected a column or a value at its end"),
        ("(id = 1", "expected \")\""),
        ("", "expected a column or a value"),
        ("id = ?", "it uses parameter 1, but 0 were given"),
        ("\"\u{1b}[2J\" = 1", r"\u{1b}[2J"),
    ] {
        let error = parse(sql, &[]).expect_err(sql).to_string();
        assert!(error.contains(message), "{sql}: {error}");
    }
    assert!(parse("id = 1", &[1.into()]).unwrap_err().to_string().contains("0 of the 1"));
}

#[test]
fn length_is_free_but_depth_is_limited() {
    let join = |part: fn(u32) -> String, by| (2..20_000).map(part).collect::<Vec<_>>().join(by);
    keeps(&join(|n| format!("id = {n}"), " OR "), &[], &[1]);
    keeps(&join(|n| format!("(id <> {n} OR name = 'a')"), " AND "), &[], &[0, 2]);
    keeps(&format!("id IN ({})", join(|n| n.to_string(), ",")), &[], &[1]);

    let nest = |open: &str, core, close: &str, n| open.repeat(n) + core + &close.repeat(n);
    keeps(&nest("(id = 2 OR id > 0 AND ", "id = 1", ")", 100), &[], &[0, 1]);
    keeps(&(nest("lower(", "language", ")", 100) + " = 'de'"), &[], &[1]);
    for (open, close) in
        [("(", ")"), ("NOT ", ""), ("- ", ""), ("[", "]"), ("len(", ")"), ("", "+1")]
    {
        let error = parse(&nest(open, "id", close, 20_000), &[]).unwrap_err();
        assert!(error.to_string().contains("more than 100 deep"), "{open}{close}: {error}");
    }
    assert!(parse(&" ".repeat(17 << 20), &[]).unwrap_err().to_string().contains("16 MiB"));
}

#[test]
fn no_jumble_of_tokens_panics() {
    let mut rng = hashlake_protocol::seeded::Rng::derive("jumble", 1);
    let batch = crate::table::table(&mut rng, 5);
    let mut accepted = 0;
    for _ in 0..8000 {
        let [ours, donor] = [(); 2].map(|()| crate::expressions::condition(&mut rng, 0));
        let split = |sql| str::split_inclusive(sql, [' ', '(', ')', ',']).collect::<Vec<_>>();
        let mut pieces = split(&ours);
        let at = rng.below(pieces.len() as u64) as usize;
        pieces[at] = crate::table::pick(&mut rng, &split(&donor));
        if let Ok(filter) = Filter::parse(&pieces.concat(), &[], &batch.schema()) {
            assert_eq!(filter.evaluate(&batch).unwrap().len(), 5);
            accepted += 1;
        }
    }
    assert!(accepted > 200);
}
