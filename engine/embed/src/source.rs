//! Where a model's files are: in a folder, or on the Hugging Face Hub.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::error::{Problem, about};
use crate::hub::Repository;

pub(crate) enum ModelFiles {
    Folder(PathBuf),
    Hub(Repository),
}

impl ModelFiles {
    /// The source, and a name that finds it again from any working directory.
    pub fn find(name: &str) -> Result<(Self, String), Problem> {
        let path = Path::new(name);
        if path.is_dir() {
            let folder = path.canonicalize().map_err(about("the folder"))?;
            return Ok((Self::Folder(folder.clone()), folder.display().to_string()));
        }
        if path.is_absolute() || name.starts_with(['.', '~']) {
            return Err(Problem("there is no such folder".into()));
        }
        let owner = if name.contains('/') { "" } else { "sentence-transformers/" };
        let name = format!("{owner}{name}");
        Ok((Self::Hub(Repository::open(&name)?), name))
    }

    pub fn optional(&self, file: &str) -> Result<Option<PathBuf>, Problem> {
        if file.split(['/', '\\']).any(|part| part.is_empty() || part == "..") {
            return Err(Problem(format!("{file} is outside the model")));
        }
        match self {
            Self::Folder(folder) => Ok(Some(folder.join(file)).filter(|path| path.is_file())),
            Self::Hub(repository) => repository.file(file),
        }
    }

    pub fn required(&self, file: &str) -> Result<PathBuf, Problem> {
        self.optional(file)?.ok_or_else(|| missing(file))
    }

    pub fn json<T: DeserializeOwned>(&self, file: &str) -> Result<Option<T>, Problem> {
        let Some(path) = self.optional(file)? else { return Ok(None) };
        let bytes = std::fs::read(&path).map_err(about(path.display()))?;
        serde_json::from_slice(&bytes).map_err(about(path.display()))
    }
}

pub(crate) fn missing(file: &str) -> Problem {
    Problem(format!("it has no {file}"))
}
