//! CSV and TSV as people save them.

use std::io::Read as _;

use arrow_schema::{DataType, Field};
use hashlake_files::{DateOrder, DecimalMark};
use serde_json::json;

use crate::*;

const CLEAN: &str = "id,title,price,added,ok,vector\n\
    1,Café crème,1234.5,2024-03-25,true,\"[0.5, 1.5]\"\n\
    2,\"Tea, green\",2.25,2024-01-02,false,\"[1.0, 0.25]\"\n";

fn clean_rows() -> Value {
    json!([
        {"id": 1, "title": "Café crème", "price": 1234.5, "added": "2024-03-25", "ok": true, "vector": [0.5, 1.5]},
        {"id": 2, "title": "Tea, green", "price": 2.25, "added": "2024-01-02", "ok": false, "vector": [1.0, 0.25]},
    ])
}

#[test]
fn every_dialect_gives_the_same_rows() {
    let german = "id;title;price;added;ok;vector\n\
        1;Café crème;1.234,5;25.03.2024;TRUE;[0,5; 1,5]\n\
        2;Tea, green;2,25;02.01.2024;FALSE;[1.0, 0.25]\n"
        .replace("[0,5; 1,5]", "\"[0,5; 1,5]\"");
    let variants = [
        CLEAN.to_owned(),
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', "\n\n  \n,,,,,\n"),
        CLEAN.replace('\n', ",\n"),
        format!("Price list\n\n{CLEAN}"),
        format!("Price list,,,,,\nRows,2,,,,\nWhat,,,When,,\n{CLEAN}"),
        format!("```csv\n{CLEAN}```\n"),
        CLEAN.replace("\"[", "[").replace("]\"", "]"),
        CLEAN.replace(",\"", ", \"").replace(",t", " , t"),
        CLEAN.replace("1234.5", "\"1,234.5\"").replace("\n1,", "\n1.0,"),
        CLEAN.replace("2024-03-25", "3/25/2024").replace("2024-01-02", "1/2/2024"),
        CLEAN.replace("2024-03-25", "25/03/2024").replace("2024-01-02", "02/01/2024"),
        german.clone(),
        format!("sep=;\n{german}"),
        german.replace("; ", "#").replace(';', "\t").replace('#', "; "),
    ];
    for text in variants {
        assert_eq!(read("a.csv", &text).rows(), clean_rows(), "{text}");
    }
}

#[test]
fn utf16_is_read_with_or_without_its_mark() {
    for mark in ["", "\u{feff}"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = format!("{mark}{CLEAN}").encode_utf16().flat_map(order).collect();
            let read = read("a.csv", bytes);
            assert_eq!((read.rows(), read.report.warnings.len()), (clean_rows(), 0));
        }
    }
}

#[test]
fn legacy_code_pages_are_detected_with_a_warning() {
    use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
    for (encoding, text) in [
        (WINDOWS_1252, "Café à 5 €"),
        (WINDOWS_1252, "Größe"),
        (WINDOWS_1251, "Москва слезам не верит"),
        (SHIFT_JIS, "東京の表計算ソフトです"),
        (SHIFT_JIS, "横是表ケギアカ"),
        (GBK, "北京是中国的首都，历史悠久"),
    ] {
        let read = read("a.csv", encoding.encode(&format!("t,vector\n{text},[1]\n")).0);
        assert_eq!(read.column("t"), json!([text]));
        assert_mentions(&read.report.warnings[0], &["a.csv", encoding.name(), "--encoding"]);
    }
}

#[test]
fn a_code_page_is_noticed_however_late_it_shows() {
    let mut bytes =
        format!("t,vector\n{}", format!("{},[1]\n", "x".repeat(999)).repeat(600)).into_bytes();
    bytes.extend(b"na\xefve,[1]\n");
    assert_eq!(read("a.csv", bytes).column("t")[600], "naïve");
}

#[test]
fn a_stray_byte_does_not_spoil_utf8() {
    let bytes = ["t,vector\n東京 Zoë,[1]\n".as_bytes(), b"caf\xe9,[1]\n"].concat();
    assert_eq!(read("a.csv", bytes).column("t"), json!(["東京 Zoë", "café"]));
}

#[test]
fn text_that_looks_like_a_number_stays_text() {
    let read = read(
        "a.csv",
        "id,zip,phone,long,vector\n007,01234,+4930,123456789012345678901,[1]\n8,99999,+1555,1,[1]\n",
    );
    assert_eq!(
        read.rows()[0],
        json!({"id": "007", "zip": "01234", "phone": "+4930", "long": "123456789012345678901", "vector": [1.0]})
    );
    assert_eq!(read.column("id")[1], "8");
}

#[test]
fn the_last_row_has_a_say_in_the_type() {
    let read = read("a.csv", format!("a,b,vector\n{}1.5,n.v.,[1]\n", "1,2,[1]\n".repeat(3000)));
    assert_eq!((read.type_of("a"), read.type_of("b")), ("Float64".into(), "Utf8".into()));
    assert_mentions(&read.report.warnings[0], &["\"b\"", "row 3001", "n.v."]);
}

#[test]
fn words_for_missing_are_null_only_among_numbers() {
    let read = read("a.csv", "n,country,vector\n1,NA,[1]\nNA,DE,[1]\n#DIV/0!,,[1]\n");
    assert_eq!(read.column("n"), json!([1, null, null]));
    assert_eq!(read.column("country"), json!(["NA", "DE", null]));
}

#[test]
fn an_ambiguous_date_is_refused_until_settled() {
    let text = "day,vector\n01/02/2024,[1]\n";
    assert_mentions(
        &failure("a.csv", text),
        &["a.csv", "row 1", "\"day\"", "01/02/2024", "--date-order"],
    );
    for (order, day) in [(DateOrder::DayFirst, "2024-02-01"), (DateOrder::MonthFirst, "2024-01-02")]
    {
        assert_eq!(
            read_with("a.csv", text, |o| o.date_order = Some(order)).column("day"),
            json!([day])
        );
    }
    let kept = read_with("a.csv", text, |o| o.text_columns = vec!["Day".into()]);
    assert_eq!(kept.column("day"), json!(["01/02/2024"]));
}

#[test]
fn an_ambiguous_number_is_refused_until_settled() {
    let text = "n;vector\n1.234;[1]\n";
    assert_mentions(&failure("a.csv", text), &["row 1", "1.234", "--decimal"]);
    for (mark, n) in [(DecimalMark::Point, json!([1.234])), (DecimalMark::Comma, json!([1234]))] {
        assert_eq!(read_with("a.csv", text, |o| o.decimal_mark = Some(mark)).column("n"), n);
    }
    assert_eq!(read("a.csv", "n;m;vector\n1.234;0,5;[1]\n").column("n"), json!([1234]));
    assert_eq!(
        read("a.tsv", "ip\tvector\n192.168.100.200\t[1]\n").column("ip"),
        json!(["192.168.100.200"])
    );
}

#[test]
fn times_keep_their_instant() {
    let read =
        read("a.csv", "t,u,vector\n2024-01-31T12:00:00+01:00,2024-01-31 12:00:00.123456789,[1]\n");
    assert_eq!(read.column("t"), json!(["2024-01-31T11:00:00Z"]));
    assert_eq!(read.column("u"), json!(["2024-01-31T12:00:00.123456789"]));
}

#[test]
fn vectors_in_every_spelling() {
    for vector in [
        "[1, 2.5]",
        "{1,2.5}",
        "(1.0, 2.5)",
        "[1.  2.5]",
        "[ 1.e+00\n  2.5e0]",
        "1 2.5",
        "1,2.5",
        "[[1, 2.5]]",
        "array([1. , 2.5], dtype=float32)",
        "tensor([1.0000, 2.5000])",
        "[np.float32(1.0), np.float32(2.5)]",
    ] {
        let read = read("a.csv", format!("name,Embedding\nx,\"{vector}\"\n"));
        assert_eq!(read.column("Embedding"), json!([[1.0, 2.5]]), "{vector}");
    }
}

#[test]
fn an_abbreviated_vector_says_that_data_was_lost() {
    let message = failure("a.csv", "id,v\n1,[1. 2. ... 3. 4.]\n");
    assert_mentions(&message, &["a.csv", "row 1 (line 2)", "\"v\"", "lost data"]);
}

#[test]
fn numbered_columns_are_one_vector() {
    for text in [
        "id,dim_0,dim_1,dim_2\n7,1,2.5,3\n",
        "V3,V2,V1,id\n3,2.5,1,7\n",
        "id;e0;e1;e2\n7;1;2,5;3\n",
        "id,0,1,2\n7,1,2.5,3\n",
    ] {
        assert_eq!(
            read("a.csv", text).rows(),
            json!([{"id": 7, "vector": [1.0, 2.5, 3.0]}]),
            "{text}"
        );
    }
    let message = failure("a.csv", "x0,x1,x2\n1,2,3\n1,oops,3\n");
    assert_mentions(&message, &["row 2", "\"x1\""]);
}

#[test]
fn a_matrix_needs_no_header() {
    for text in ["1.0,2.5\n3,4\n", "1.0e+00 2.5e+00\n3 4\n", "[1, 2.5]\n[3, 4]\n"] {
        let read = read("stdin", text);
        assert_eq!(
            read.column(read.vector.as_ref().unwrap()),
            json!([[1.0, 2.5], [3.0, 4.0]]),
            "{text}"
        );
    }
}

#[test]
fn bad_rows_are_named_or_skipped() {
    let text = "id,note,vector\n1,\"two\nlines\",[1 2 3]\n2,,[1 2]\n3,,[nan 1]\n4\n,,[1 2]\n6,,[0 0]\n7,,[3 4]\nTotal,,\n";
    assert_mentions(
        &failure("a.csv", text),
        &["a.csv, row 1 (line 2), column \"vector\"", "3, not 2", "--skip-bad-rows"],
    );

    let read =
        read_with("a.csv", text, |o| (o.skip_bad_rows, o.refuse_zero_vectors) = (true, true));
    assert_eq!(read.column("id"), json!([2, 7]));
    assert_eq!(read.column("vector"), json!([[1.0, 2.0], [3.0, 4.0]]));
    assert_eq!((read.report.rows, read.report.skipped, read.report.expected_rows), (2, 6, Some(8)));
    let causes = ["dimension", "NaN", "1 fields", "id is missing", "zeros", "Total"];
    for ((skip, cause), line) in read.report.skips.iter().zip(causes).zip([2, 5, 6, 7, 8, 10]) {
        assert_mentions(&skip.to_string(), &[cause, &format!("(line {line})")]);
    }
}

#[test]
fn text_takes_the_types_and_spellings_of_the_track() {
    let track = |o: &mut ReadOptions| {
        o.known_columns =
            vec![Field::new("code", DataType::Utf8, true), Field::new("n", DataType::Int32, true)]
                .into();
        o.known_vector = Some("emb".into());
    };
    let read = read_with("a.csv", "CODE,N,Vector\n12,3.0,[1]\n", track);
    assert_eq!(read.rows(), json!([{"code": "12", "n": 3, "emb": [1.0]}]));
    let message = failure_with("a.csv", "n,vector\n1,[1]\nmany,[1]\n", track);
    assert_mentions(&message, &["row 2", "\"n\"", "\"many\" is not an integer"]);
}

#[test]
fn an_unclosed_quote_is_an_error_even_when_skipping() {
    let text = "t,vector\na,[1]\n\"b,[1]\nc,[1]\n";
    assert_mentions(
        &failure_with("a.csv", text, |o| o.skip_bad_rows = true),
        &["line 3", "never closed"],
    );
}

#[test]
fn an_endless_row_is_refused_at_the_limit() {
    let open = || Ok(b"t,vector\na,[1]\n".chain(std::io::repeat(b'x')));
    let error =
        Read::of(vec![Input::reopening("a.csv", open)], ReadOptions::default()).unwrap_err();
    assert_mentions(&error.to_string(), &["row 2", "limit of 64 MiB"]);
}

#[test]
fn nothing_and_no_rows() {
    assert_mentions(&failure("a.csv", ""), &["a.csv", "empty"]);
    assert_mentions(&failure("a.csv", "\n \n"), &["a.csv", "empty"]);
    assert_eq!(read("a.csv", "id,vector\n").report.rows, 0);
}

proptest::proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn no_text_panics(text in "(id|vector|[0-2]|[-,,;.:/\t\n\n\r\"\"'\\[\\]{} é]|NaN|2024-01-02|e9){0,40}") {
        for name in ["a.csv", "a.json", "stdin"] {
            let outcome = Read::of(vec![input(name, &text)], options(|o| o.skip_bad_rows = true));
            if let Err(error) = outcome {
                assert!(error.to_string().starts_with(name));
            }
        }
    }
}
