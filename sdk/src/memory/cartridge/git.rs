//! Reads a git history into files, people and commits, by running `git log`.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};

use hashlake_track::store::off_thread;

use super::{Batch, Cartridge, Extracted, Operation, Time};
use crate::{Error, ErrorKind, Result};

const BOOKMARK: &str = "git";
const COMMITS_AT_ONCE: usize = 2000;

#[derive(Default)]
struct Commit {
    hash: String,
    name: String,
    email: String,
    time: Time,
    message: String,
    /// Each path, and whether the commit deleted it.
    files: Vec<(String, bool)>,
}

impl Cartridge {
    /// Takes in the commits of a git repository's `HEAD` that the cartridge lacks. It needs the
    /// program `git`, and goes on where an earlier call stopped.
    ///
    /// A `person:EMAIL` has `authored` each `commit:HASH`, which has `changed` each `file:PATH`. A
    /// file's text is its path and the subjects of its commits.
    pub async fn extract_git(&self, repository: &Path) -> Result<Extracted> {
        self.handle.store.refresh().await?;
        let mut place = self.bookmark(BOOKMARK).await?;
        let (repository, after) = (repository.to_owned(), place.clone());
        let commits = off_thread(move || Ok(parse(&log(&repository, after.as_deref())?))).await?;
        let mut extracted = Extracted::default();
        for commits in commits.chunks(COMMITS_AT_ONCE) {
            // Where history forks, commits that are not before the bookmark may be known too.
            let ids: Vec<_> = commits.iter().map(Commit::id).collect();
            let known = self.get_many(ids).await?;
            let new = commits.iter().zip(known).filter(|(_, known)| known.is_none());
            let new: Vec<_> = new.map(|(commit, _)| commit).collect();
            let last = &commits[commits.len() - 1].hash;
            let batch =
                Batch::of(operations(&new))?.message(format!("extract git history up to {last}"));
            let batch = batch.bookmark(BOOKMARK, place.replace(last.clone()).as_deref(), last);
            extracted.add(new.len(), self.apply(batch).await?);
        }
        Ok(extracted)
    }
}

/// The log, oldest first, with a NUL after each field.
fn log(repository: &Path, after: Option<&str>) -> Result<String> {
    let mut git = Command::new("git");
    git.arg("-C").arg(repository).args(["-c", "log.showRoot=true", "-c", "diff.relative=false"]);
    git.args(["log", "-z", "--reverse", "--topo-order", "--name-status", "--no-renames"]);
    git.args(["--no-show-signature", "--no-color", "--encoding=UTF-8", "--ignore-missing"]);
    git.args(["--format=%H%x00%aN%x00%aE%x00%at%x00%B", "HEAD"]);
    git.args(after.map(|hash| format!("^{hash}"))).arg("--");
    let cannot_run = |why| Error::new(ErrorKind::Unsupported, format!("cannot run git: {why}"));
    let output = git.stdin(Stdio::null()).output().map_err(cannot_run)?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let place = repository.display();
        return Err(Error::invalid(format!("cannot read the history of {place}: {}", said.trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn parse(log: &str) -> Vec<Commit> {
    let (mut fields, mut commits) = (log.split('\0'), Vec::<Commit>::new());
    while let Some(first) = fields.next().map(str::trim) {
        let mut next = || fields.next().unwrap_or_default();
        if first.len() > 1 {
            let (hash, name, email) = (first.to_owned(), next().to_owned(), next().to_lowercase());
            let time = Time::from_micros(next().parse().unwrap_or(0i64).saturating_mul(1_000_000));
            let message = next().trim().to_owned();
            commits.push(Commit { hash, name, email, time, message, files: Vec::new() });
        } else if let Some(commit) = commits.last_mut().filter(|_| !first.is_empty()) {
            commit.files.push((next().to_owned(), first == "D"));
        }
    }
    commits
}

impl Commit {
    fn id(&self) -> String {
        format!("commit:{}", self.hash)
    }

    fn subject(&self) -> &str {
        self.message.lines().next().unwrap_or_default()
    }
}

/// An id cannot contain control characters, so they are spelled out.
fn id(kind: &str, name: &str) -> String {
    let spell = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    format!("{kind}:{}", name.chars().map(spell).collect::<String>())
}

fn operations(commits: &[&Commit]) -> Vec<Operation> {
    let (mut operations, mut files) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for &commit in commits {
        let Commit { name, email, time, .. } = commit;
        let (person, this) =
            (id("person", if email.is_empty() { name } else { email }), commit.id());
        let author = Operation::create_entity(&person, "person").text(format!("{name} {email}"));
        let entity = Operation::create_entity(&this, "commit").text(&commit.message);
        let mut own = vec![
            author.attribute("name", name.as_str()).if_absent(),
            entity.attribute("subject", commit.subject()).attribute("files", commit.files.len()),
            Operation::add_relationship(person, "authored", &this),
        ];
        for (path, deleted) in &commit.files {
            let file = id("file", path);
            own.push(Operation::create_entity(&file, "file").text(path).if_absent());
            own.push(Operation::add_relationship(&this, "changed", &file));
            files.entry(file).or_default().push((commit, *deleted));
        }
        operations.extend(own.into_iter().map(|operation| operation.time(*time).by(BOOKMARK)));
    }
    for (file, changes) in files {
        let subjects: Vec<_> = changes.iter().map(|(commit, _)| commit.subject()).collect();
        let (last, deleted) = changes[changes.len() - 1];
        let update = Operation::update_entity(file).add_text(subjects.join("\n"));
        operations.push(update.attribute("deleted", deleted).time(last.time).by(BOOKMARK));
    }
    operations
}
