//! A scratch folder in which to run `hashlake`, cut off from the user's keys and endpoints.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub struct Shell {
    folder: TempDir,
    variables: Vec<(String, String)>,
}

/// How a command ended.
#[derive(Debug)]
pub struct Run {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Shell {
    pub fn new() -> Self {
        let shell = Self { folder: tempfile::tempdir().unwrap(), variables: Vec::new() };
        shell.with_env([
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("HF_HUB_OFFLINE", "1"),
        ])
    }

    pub fn with_env(
        mut self,
        variables: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        self.variables
            .extend(variables.into_iter().map(|(name, value)| (name.into(), value.into())));
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    /// `line` is split at spaces, except between backticks.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hashlake"));
        for (index, part) in line.split('`').enumerate() {
            if index % 2 == 0 {
                command.args(part.split_whitespace())
            } else {
                command.arg(part)
            };
        }
        command.current_dir(self.folder.path()).env_clear().env("HOME", self.folder.path());
        command.envs(self.variables.iter().cloned());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, line: &str) -> Run {
        let mut child = self.command(line).spawn().unwrap();
        // The command may fail before it has read its input.
        _ = child.stdin.take().unwrap().write_all(input.as_ref());
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Run { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub fn run(&self, line: &str) -> Run {
        self.pipe("", line)
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.run(line).ok().out
    }

    /// The rows of a command that must succeed.
    #[track_caller]
    pub fn rows(&self, line: &str) -> Vec<Value> {
        let out = self.ok(&format!("{line} --format jsonl"));
        out.lines().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// One field of each row, as a JSON array.
    #[track_caller]
    pub fn column(&self, line: &str, name: &str) -> Value {
        self.rows(line).iter().map(|row| row[name].clone()).collect()
    }

    /// Runs a command that must exit with 1 and mention each of `parts`.
    #[track_caller]
    pub fn fails(&self, line: &str, parts: &[&str]) {
        self.run(line).ended(1, parts);
    }
}

impl Run {
    #[track_caller]
    pub fn ok(self) -> Self {
        self.ended(0, &[])
    }

    /// Checks the exit code, and that standard error mentions each of `parts`.
    #[track_caller]
    pub fn ended(self, code: i32, parts: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        assert!(
            parts.iter().all(|part| self.err.contains(part)),
            "{:?} lacks one of {parts:?}",
            self.err
        );
        assert!(!self.err.contains("internal error"), "{self:?}");
        self
    }
}
