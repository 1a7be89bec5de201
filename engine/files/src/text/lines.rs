//! A file as plain lines, for formats that are parsed elsewhere.

use super::encoding::Charset;
use crate::{Input, Result};

impl Input {
    /// The lines of a text file, without their line endings. A guessed encoding is logged.
    pub fn lines(mut self) -> Result<impl Iterator<Item = Result<String>> + Send> {
        let name = self.name().to_owned();
        let opened = self.charset().and_then(|charset| Ok(charset.to_utf8(self.open()?)));
        let mut lines = Some(opened.map_err(|error| error.in_file(&name))?);
        Ok(std::iter::from_fn(move || {
            let mut line = String::new();
            match lines.as_mut()?.append_line(&mut line) {
                Ok(more) => {
                    line.truncate(line.trim_end_matches(['\r', '\n']).len());
                    more.then_some(Ok(line))
                }
                Err(error) => {
                    lines = None;
                    Some(Err(error.in_file(&name)))
                }
            }
        }))
    }

    fn charset(&mut self) -> Result<Charset> {
        self.keep()?;
        let declared = Charset::declared(&self.head()?, None)?;
        let (mut lines, mut line) = (declared.to_utf8(self.open()?), String::new());
        while !lines.met_stray_bytes && lines.append_line(&mut line)? {
            line.clear();
        }
        if !lines.met_stray_bytes {
            return Ok(declared);
        }
        let guess = Charset::detect(self.open()?)?;
        tracing::warn!("{}: {}", self.name(), guess.warning());
        Ok(guess)
    }
}
