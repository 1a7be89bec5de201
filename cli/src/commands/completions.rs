//! `hashlake completions`

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

use crate::Cli;
use crate::failure::Result;

/// Print the script with which a shell completes commands and flags
#[derive(clap::Args)]
#[command(after_help = "\
Load it from the shell's start-up file:
  bash        source <(hashlake completions bash)
  zsh         source <(hashlake completions zsh)
  fish        hashlake completions fish | source
  elvish      eval (hashlake completions elvish | slurp)
  powershell  hashlake completions powershell | Out-String | Invoke-Expression")]
pub struct Args {
    /// The shell to write it for
    shell: Shell,
}

impl Args {
    pub fn run(self) -> Result {
        // The generator panics if a write fails, as it does on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "hashlake", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
