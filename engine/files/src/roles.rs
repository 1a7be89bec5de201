//! Finding which column holds the ids and which the vectors.

use std::collections::{BTreeMap, HashMap};

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, FieldRef};

use crate::error::{listed, quoted};
use crate::vectors::{empty_cells, is_absent, item_type, looks_like_vector, parse_vector};
use crate::{Error, ReadOptions, Result, VectorColumn};

/// Names such as `user_id` are left out: they often repeat, and rows would replace each other.
const ID_NAMES: [&str; 3] = ["id", "_id", "uuid"];
const VECTOR_NAMES: [&str; 7] =
    ["vector", "embedding", "embeddings", "vectors", "vec", "emb", "values"];
/// How many values of a text column are looked at to see whether it holds vectors.
const SAMPLE: usize = 64;

/// Where a batch keeps one column of vectors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Vectors {
    Column(usize),
    /// A run of numbered columns, such as `dim_0`, `dim_1`, …, with one for each element.
    Run(Vec<usize>),
}

impl Vectors {
    /// The batch's columns that make up the vectors. There is at least one.
    pub fn columns(&self) -> &[usize] {
        match self {
            Self::Column(index) => std::slice::from_ref(index),
            Self::Run(run) => run,
        }
    }
}

/// What is known of a whole file's vectors, which its first batch does not show.
#[derive(Clone, Default)]
pub(crate) struct Clues {
    /// Whether the file names no columns, so that each row may be one vector.
    pub bare: bool,
    /// Samples of a text file's columns, by name, if their first rows may have no vector.
    pub samples: HashMap<String, Sample>,
}

/// Counts of how many of a text column's first values spell vectors.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    values: usize,
    bracketed: usize,
    /// Those that are several numbers with no brackets.
    bare: usize,
}

impl Sample {
    pub fn add(&mut self, text: &str) {
        if self.values == SAMPLE {
            return;
        }
        self.values += 1;
        if looks_like_vector(text) {
            self.bracketed += 1;
        } else if parse_vector(text).is_ok_and(|vector| vector.len() > 1) {
            self.bare += 1;
        }
    }

    fn of(column: &dyn Array, optional: bool) -> Self {
        let rows = if optional { column.len() } else { column.len().min(SAMPLE) };
        let mut sample = Self::default();
        if let Ok(texts) = arrow_cast::cast(&column.slice(0, rows), &DataType::Utf8) {
            let texts = texts.as_string::<i32>().iter().flatten();
            texts.filter(|text| !(optional && is_absent(text))).for_each(|text| sample.add(text));
        }
        sample
    }

    fn holds_vectors(self, bare_will_do: bool) -> bool {
        let vectors = self.bracketed + if bare_will_do { self.bare } else { 0 };
        vectors > 0 && 2 * vectors >= self.values
    }
}

pub(crate) fn names_of(batch: &RecordBatch) -> Vec<&str> {
    batch.schema_ref().fields().iter().map(|field| field.name().as_str()).collect()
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

/// The column whose text is to become vectors. The track's is used only if the file needs it.
pub(crate) fn find_text(
    names: &[&str],
    needed: bool,
    options: &ReadOptions,
) -> Result<Option<usize>> {
    if let Some(wanted) = &options.embed {
        return require(names, wanted).map(Some);
    }
    Ok(options.known_embed.as_deref().filter(|_| needed).and_then(|name| position(names, name)))
}

/// The vector columns that can be found by name alone, and whether each is optional.
pub(crate) fn named_vectors(names: &[&str], options: &ReadOptions) -> Vec<(usize, bool)> {
    if let Some(list) = &options.vectors {
        let find = |column: &VectorColumn| {
            Some((listed_position(names, &column.name, list).ok()??, column.optional))
        };
        return list.iter().filter_map(find).collect();
    }
    let (named, known) = (named_vector(names, options), displaced_vector(names, options));
    let named = named.map(|index| (index, options.optional_vectors || known.is_some()));
    named.into_iter().chain(known.map(|index| (index, options.optional_vectors))).collect()
}

/// The track's vector column, if the file has it and the user has named another.
pub(crate) fn displaced_vector(names: &[&str], options: &ReadOptions) -> Option<usize> {
    let wanted =
        options.vector.as_ref().filter(|_| options.embed.is_none() && !options.vectors_only)?;
    let known = position(names, options.known_vector.as_ref()?)?;
    (position(names, wanted) != Some(known)).then_some(known)
}

/// As [`position`], for one of a list of vector columns, whose names may differ only in case.
fn listed_position(names: &[&str], wanted: &str, list: &[VectorColumn]) -> Result<Option<usize>> {
    if let Some(exact) = names.iter().position(|name| *name == wanted) {
        return Ok(Some(exact));
    }
    let fits = |&index: &usize| {
        same_name(names[index], wanted) && list.iter().all(|other| other.name != names[index])
    };
    match &(0..names.len()).filter(fits).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [only] => Ok(Some(*only)),
        several => {
            let choices = listed(several.iter().map(|&index| names[index]));
            Err(Error::invalid(format!("{} could be any of {choices}", quoted(wanted)))
                .with_hint("rename one of them"))
        }
    }
}

/// Where the batch keeps each of the listed vector columns, if it has them.
pub(crate) fn find_listed(
    batch: &RecordBatch,
    list: &[VectorColumn],
    clues: &Clues,
    options: &ReadOptions,
) -> Result<Vec<Option<Vectors>>> {
    let names = names_of(batch);
    let bare = match names.len() {
        _ if !clues.bare => None,
        1 => holds_vectors(batch.column(0), || Sample::of(batch.column(0), true), true)
            .then_some(Vectors::Column(0)),
        _ => find_run(batch, "", false),
    };
    if bare.is_some() {
        return Ok((0..list.len()).map(|at| bare.clone().filter(|_| at == 0)).collect());
    }
    let mut owners = HashMap::new();
    let find = |VectorColumn { name, optional, .. }: &VectorColumn| {
        let is_new = |run: &Vectors| !is_known(names[run.columns()[0]], options);
        let place = listed_position(&names, name, list)?.map(Vectors::Column);
        let place = place.or_else(|| find_run(batch, name, *optional).filter(is_new));
        for &index in place.iter().flat_map(Vectors::columns) {
            if let Some(other) = owners.insert(index, name.clone()) {
                let problem = format!("it would be both {} and {}", quoted(&other), quoted(name));
                return Err(Error::invalid(problem).in_column(names[index]));
            }
        }
        Ok(place)
    };
    list.iter().map(find).collect()
}

/// The run of numbered columns whose prefix is `wanted`.
pub(crate) fn find_run(batch: &RecordBatch, wanted: &str, optional: bool) -> Option<Vectors> {
    let stem = |name: &str| name.trim_end_matches(['*', '_', '.', '-', ' ']).to_lowercase();
    let mut runs = numbered_runs(batch, &names_of(batch), optional).into_iter();
    runs.find(|(prefix, _)| stem(prefix) == stem(wanted)).map(|(_, run)| Vectors::Run(run))
}

/// The one vector column, if it can be found by name alone.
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

/// The one vector column, when there is no list of them. Only an optional one may be missing.
pub(crate) fn find_vector(
    batch: &RecordBatch,
    clues: &Clues,
    options: &ReadOptions,
) -> Result<Option<Vectors>> {
    let (names, optional) = (names_of(batch), options.optional_vectors);
    if let Some(index) = named_vector(&names, options) {
        return Ok(Some(Vectors::Column(index)));
    }
    if let Some(wanted) = &options.vector {
        return match find_run(batch, wanted, optional) {
            Some(run) => Ok(Some(run)),
            None if optional => Ok(displaced_vector(&names, options).map(Vectors::Column)),
            None => require(&names, wanted).map(|index| Some(Vectors::Column(index))),
        };
    }

    let mut runs = numbered_runs(batch, &names, false);
    let has_usual_name = |&index: &usize| VECTOR_NAMES.iter().any(|v| same_name(v, names[index]));
    let is_candidate = |&index: &usize| {
        let column = batch.column(index);
        let surveyed = clues.samples.get(names[index]).copied();
        let sample = || surveyed.unwrap_or_else(|| Sample::of(column, optional));
        holds_vectors(column, sample, names.len() == 1 || has_usual_name(&index))
    };
    // Where there need be no vector, a number called "values" is only a number.
    let was_meant = |index: &usize| {
        has_usual_name(index) && !(optional && batch.column(*index).data_type().is_primitive())
    };
    let mut lists: Vec<usize> = (0..names.len()).filter(is_candidate).collect();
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
            .with_hint("choose one with --vector, or repeat that flag for each")
    };
    match (&lists[..], runs.len()) {
        ([only], _) => Ok(Some(Vectors::Column(*only))),
        ([], 1) => Ok(Some(Vectors::Run(runs.remove(0).1))),
        ([], 0) => match (wrapper(batch), (0..names.len()).find(was_meant)) {
            (Some(name), _) => {
                Err(Error::invalid(format!("the rows are nested inside {}", quoted(name)))
                    .with_hint(format!("take them out first, as with: jq -c '.[{name:?}][]'")))
            }
            // Take a column with a usual name even if its content is wrong, so that the error names
            // a row.
            (None, Some(index)) if !(optional && is_known(names[index], options)) => {
                Ok(Some(Vectors::Column(index)))
            }
            (None, _) if optional => Ok(None),
            (None, _) => Err(Error::invalid(format!(
                "no column holds vectors; the columns are {}",
                listed(names)
            ))
            .with_hint(
                "name one with --vector, or make vectors from text with --embed COLUMN; \
                 for rows that have none, give --optional-vectors",
            )),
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

fn holds_vectors(column: &dyn Array, sample: impl FnOnce() -> Sample, bare_will_do: bool) -> bool {
    if let Some(item) = item_type(column.data_type()) {
        return item.is_numeric();
    }
    let is_text = match column.data_type() {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    };
    is_text && sample().holds_vectors(bare_will_do)
}

/// Columns such as `dim_0`, `dim_1`, … that count up from 0 or 1 and mostly hold numbers, or
/// nothing if they `may_be_empty`.
fn numbered_runs<'a>(
    batch: &RecordBatch,
    names: &[&'a str],
    may_be_empty: bool,
) -> Vec<(&'a str, Vec<usize>)> {
    let is_element = |&&index: &&usize| {
        let column = batch.column(index);
        column.data_type().is_numeric() || may_be_empty && !empty_cells(column).contains(&false)
    };
    let mut families = BTreeMap::<&str, BTreeMap<usize, usize>>::new();
    for (index, name) in names.iter().enumerate() {
        let prefix = name.trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = name[prefix.len()..].parse() {
            families.entry(prefix).or_default().insert(number, index);
        }
    }
    families.retain(|_, run| {
        let first = run.keys().copied().next().filter(|&first| first <= 1);
        let numeric = run.values().filter(is_element).count();
        first.is_some_and(|first| run.keys().copied().eq(first..first + run.len()))
            && run.len() >= 2
            && 2 * numeric >= run.len()
    });
    families.into_iter().map(|(prefix, run)| (prefix, run.into_values().collect())).collect()
}
