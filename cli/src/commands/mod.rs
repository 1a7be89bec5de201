//! The commands. Each is a module with its `Args` and their `run`.

mod key;

use crate::context::Context;
use crate::failure::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    Key(key::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::Key(args) => args.run(context),
        }
    }
}
