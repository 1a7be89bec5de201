//! Name lookup, with a suggestion when a name is not found.

use arrow_schema::Schema;

use crate::{Error, Result};

/// The most names that a message lists.
const MAX_LISTED: usize = 20;

/// The index of the column with this name, ignoring case if there is no exact match and that leaves
/// only one. The error suggests the nearest name.
pub fn find_column(name: &str, schema: &Schema) -> Result<usize> {
    let names: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    find("column", name, &names).map_err(Error::Unknown)
}

pub(super) fn find(what: &str, name: &str, names: &[&str]) -> Result<usize, String> {
    if let Some(exact) = names.iter().position(|known| *known == name) {
        return Ok(exact);
    }
    let lower = name.to_lowercase();
    let alike: Vec<_> = (0..names.len()).filter(|&i| names[i].to_lowercase() == lower).collect();
    if let [only] = alike[..] {
        return Ok(only);
    }
    let (name, lower) = (format!("{name:.100}"), format!("{lower:.100}"));
    let likeness = |known: &str| {
        let known = known.to_lowercase();
        let abbreviated = known.starts_with(&lower) || lower.starts_with(&known);
        let floor = if abbreviated && known.len().min(lower.len()) > 2 { 0.6 } else { 0.0 };
        strsim::normalized_damerau_levenshtein(&known, &lower).max(floor)
    };
    let nearest = names.iter().map(|known| (likeness(known), known));
    let hint = match nearest.rev().max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.5.., nearest)) => format!("did you mean {nearest:?}?"),
        Some(_) => {
            let listed: Vec<_> = names.iter().take(MAX_LISTED).map(|n| format!("{n:?}")).collect();
            let more = if names.len() > MAX_LISTED { " and more" } else { "" };
            format!("the {what}s are {}{more}", listed.join(", "))
        }
        None => format!("there are no {what}s"),
    };
    Err(format!("there is no {what} {name:?}; {hint}"))
}
