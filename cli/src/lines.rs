//! Text files that a command reads line by line.

use std::path::Path;

use hashlake_files::Input;
use serde::Deserialize;

use crate::failure::{Failure, Result};

/// The name and the lines of a text file in any encoding, or of standard input for `-`.
pub fn lines(path: &Path) -> Result<(String, impl Iterator<Item = Result<String>> + use<>)> {
    let input = match path.to_str() {
        Some("-") => Input::pipe("standard input", std::io::stdin()),
        _ if path.is_dir() => return Err(Failure::file(path, "it is a folder")),
        _ => Input::at(path)?.remove(0),
    };
    Ok((input.name().to_owned(), input.lines()?.map(|line| Ok(line?))))
}

/// As [`lines`], for JSON Lines. It numbers the lines, and skips blank ones.
pub fn json_lines(
    path: &Path,
) -> Result<(String, impl Iterator<Item = Result<(usize, String)>> + use<>)> {
    let (name, lines) = lines(path)?;
    let numbered = lines.zip(1..).map(|(line, number)| Ok((number, line?)));
    let filled = numbered.filter(|it| !matches!(it, Ok((_, line)) if line.trim().is_empty()));
    let file = name.clone();
    let objects = filled.map(move |it| match it {
        Ok((number, line)) if line.trim_start().starts_with('[') => Err(Failure::new(format!(
            "{file}: line {number}: this is a JSON list, and each line must be one object; \
             `jq -c '.[]'` converts it"
        ))),
        other => other,
    });
    Ok((name, objects))
}

/// Parses one line of JSON.
pub fn parse<'a, T: Deserialize<'a>>(line: &'a str) -> std::result::Result<T, String> {
    // Drop the parser's line number, which is always 1 because it sees a single line.
    serde_json::from_str(line).map_err(|why| why.to_string().replace("line 1 column", "column"))
}
