//! Finding which column holds the ids and which the vectors.

use std::collections::BTreeMap;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, FieldRef};

use crate::error::{listed, quoted};
use crate::vectors::{item_type, looks_like_vector, parse_vector};
use crate::{Error, ReadOptions, Result};

/// Names such as `user_id` are left out: they often repeat, and rows would replace each other.
const ID_NAMES: [&str; 3] = ["id", "_id", "uuid"];
const VECTOR_NAMES: [&str; 7] =
    ["vector", "embedding", "embeddings", "vectors", "vec", "emb", "values"];
/// How many values of a text column are looked at to see whether it holds vectors.
const SAMPLE: usize = 64;

/// Where a batch keeps its vectors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Vectors {
    Column(usize),
    /// A run of numbered columns, such as `dim_0`, `dim_1`, …, with one for each element.
    Run(Vec<usize>),
}

pub(crate) fn same_name(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// The index of the column called `wanted`, ignoring case if there is no exact match.
pub(crate) fn position(names: &[&str], wanted: &str) -> Option<usize> {
    let exact = names.iter().position(|name| *name == wanted);
    exact.or_else(|| names.iter().position(|name| same_name(name, wanted)))
}

pub(crate) fn require(names: &[&str], wanted: &str) -> Result<usize> {
    position(names, wanted).ok_or_else(|| {
        let columns = listed(names.iter().copied());
        Error::invalid(format!("there is no column {}; the columns are {columns}", quoted(wanted)))
    })
}

pub(crate) fn find_id(names: &[&str], options: &ReadOptions) -> Result<Option<usize>> {
    if let Some(wanted) = &options.id {
        return require(names, wanted).map(Some);
    }
    let usual = ID_NAMES.into_iter().filter(|name| !is_known(name, options));
    Ok(options.known_id.as_deref().into_iter().chain(usual).find_map(|name| position(names, name)))
}

/// Whether the track already has this as a column, in which case its role is not guessed.
fn is_known(name: &str, options: &ReadOptions) -> bool {
    options.known_columns.iter().any(|field| same_name(field.name(), name))
}

/// The column whose text is to become the vectors.
pub(crate) fn find_text(names: &[&str], options: &ReadOptions) -> Result<Option<usize>> {
    if let Some(wanted) = &options.embed {
        return require(names, wanted).map(Some);
    }
    let has_vectors = options.vector.is_some() || named_vector(names, options).is_some();
    Ok(options
        .known_embed
        .as_deref()
        .filter(|_| !has_vectors)
        .and_then(|name| position(names, name)))
}

/// The vector column, if it can be found by name alone.
pub(crate) fn named_vector(names: &[&str], options: &ReadOptions) -> Option<usize> {
    match (&options.embed, &options.vector) {
        (Some(_), _) => None,
        (None, Some(wanted)) => position(names, wanted),
        (None, None) => {
            let usual = || position(names, VECTOR_NAMES[0]);
            options.known_vector.as_deref().and_then(|name| position(names, name)).or_else(usual)
        }
    }
}

pub(crate) fn find_vectors(batch: &RecordBatch, options: &ReadOptions) -> Result<Vectors> {
    let names: Vec<&str> = batch.schema_ref().fields().iter().map(|f| f.name().as_str()).collect();
    if let Some(index) = named_vector(&names, options) {
        return Ok(Vectors::Column(index));
    }
    let mut runs = numbered_runs(batch, &names);
    if let Some(wanted) = &options.vector {
        let stem = |name: &str| name.trim_end_matches(['*', '_', '.', '-', ' ']).to_lowercase();
        let run = runs.into_iter().find(|(prefix, _)| stem(prefix) == stem(wanted));
        return run.map_or_else(
            || require(&names, wanted).map(Vectors::Column),
            |(_, columns)| Ok(Vectors::Run(columns)),
        );
    }

    let has_usual_name = |&index: &usize| VECTOR_NAMES.iter().any(|v| same_name(v, names[index]));
    let bare_will_do = |index| names.len() == 1 || has_usual_name(&index);
    let mut lists: Vec<usize> =
        (0..names.len()).filter(|&i| holds_vectors(batch.column(i), bare_will_do(i))).collect();
    lists.retain(|&index| !is_known(names[index], options));
    runs.retain(|(_, run)| !is_known(names[run[0]], options));
    narrow(&mut lists, has_usual_name);
    narrow(&mut lists, |&i| item_type(batch.column(i).data_type()).is_none_or(|t| !t.is_integer()));
    // A short list of integers beside a run of columns is more likely tags than a vector.
    let only_tags = |&i: &usize| {
        !has_usual_name(&i)
            && item_type(batch.column(i).data_type()).is_some_and(|t| t.is_integer())
    };
    if !runs.is_empty() && lists.iter().all(only_tags) {
        lists.clear();
    }
    let several = |choices: String| {
        Error::invalid(format!("the vector could be any of {choices}"))
            .with_hint("choose one with --vector")
    };
    match (&lists[..], runs.len()) {
        ([only], _) => Ok(Vectors::Column(*only)),
        ([], 1) => Ok(Vectors::Run(runs.remove(0).1)),
        ([], 0) => match (wrapper(batch), (0..names.len()).find(has_usual_name)) {
            (Some(name), _) => {
                Err(Error::invalid(format!("the rows are nested inside {}", quoted(name)))
                    .with_hint(format!("take them out first, as with: jq -c '.[{name:?}][]'")))
            }
            // Take a column with a usual name even if its content is wrong, so that the error names
            // a row.
            (None, Some(index)) => Ok(Vectors::Column(index)),
            (None, None) => Err(Error::invalid(format!(
                "no column holds vectors; the columns are {}",
                listed(names)
            ))
            .with_hint("name one with --vector, or make vectors from text with --embed COLUMN")),
        },
        ([], _) => Err(several(listed(runs.iter().map(|(prefix, _)| *prefix)))),
        _ => Err(several(listed(lists.iter().map(|&index| names[index])))),
    }
}

/// A column that is a list of rows with vectors, as in an API's `{"data": [{"embedding": …}]}`.
fn wrapper(batch: &RecordBatch) -> Option<&str> {
    let is_vector =
        |field: &FieldRef| item_type(field.data_type()).is_some_and(DataType::is_numeric);
    let wraps = |field: &&FieldRef| matches!(item_type(field.data_type()), Some(DataType::Struct(row)) if row.iter().any(is_vector));
    batch.schema_ref().fields().iter().find(wraps).map(|field| field.name().as_str())
}

/// Keeps the preferred choices, if there are any.
fn narrow(choices: &mut Vec<usize>, preferred: impl Fn(&usize) -> bool) {
    if choices.iter().any(&preferred) {
        choices.retain(preferred);
    }
}

fn holds_vectors(column: &dyn Array, bare_will_do: bool) -> bool {
    if let Some(item) = item_type(column.data_type()) {
        return item.is_numeric();
    }
    let is_text = match column.data_type() {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    };
    let sample = column.slice(0, column.len().min(SAMPLE));
    let Some(Ok(sample)) = is_text.then(|| arrow_cast::cast(&sample, &DataType::Utf8)) else {
        return false;
    };
    let is_vector = |text: &&str| {
        looks_like_vector(text) || bare_will_do && parse_vector(text).is_ok_and(|v| v.len() > 1)
    };
    let vectors = sample.as_string::<i32>().iter().flatten().filter(is_vector).count();
    vectors > 0 && 2 * vectors >= sample.len() - sample.null_count()
}

/// Columns such as `dim_0`, `dim_1`, … that count up from 0 or 1 and mostly hold numbers.
fn numbered_runs<'a>(batch: &RecordBatch, names: &[&'a str]) -> Vec<(&'a str, Vec<usize>)> {
    let mut families = BTreeMap::<&str, BTreeMap<usize, usize>>::new();
    for (index, name) in names.iter().enumerate() {
        let prefix = name.trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = name[prefix.len()..].parse() {
            families.entry(prefix).or_default().insert(number, index);
        }
    }
    families.retain(|_, run| {
        let first = run.keys().copied().next().filter(|&first| first <= 1);
        let numeric = run.values().filter(|&&i| batch.column(i).data_type().is_numeric()).count();
        first.is_some_and(|first| run.keys().copied().eq(first..first + run.len()))
            && run.len() >= 2
            && 2 * numeric >= run.len()
    });
    families.into_iter().map(|(prefix, run)| (prefix, run.into_values().collect())).collect()
}
