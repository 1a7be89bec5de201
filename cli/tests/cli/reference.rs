//! `docs/cli.md` is made from `--help`. After changing a flag, run this with `UPDATE_DOCS=1`.

use crate::shell::Shell;

const INTRODUCTION: &str = "\
# Command reference

<!-- Made from --help by: UPDATE_DOCS=1 cargo test -p hashlake-cli reference -->

Results go to standard output. Progress, warnings and `--stats` go to standard error.
The exit code is 0 on success, 2 on wrong usage and 1 otherwise.
`HASHLAKE_LOG=debug` shows what the library is doing.
";

const SHARED_OPTIONS: &str = "\nOptions of every command:";

fn describe(shell: &Shell, command: &str, page: &mut String) {
    let help = shell.ok(&format!("{command} --help"));
    let own = match help.split_once(SHARED_OPTIONS) {
        Some((before, after)) if !command.is_empty() => {
            let closing = after.lines().skip(1).skip_while(|l| l.is_empty() || l.starts_with(' '));
            format!("{before}\n{}", closing.collect::<Vec<_>>().join("\n"))
        }
        _ => help.clone(),
    };
    let lines: Vec<&str> = own.trim_end().lines().map(str::trim_end).collect();
    *page += &format!("\n## hashlake{command}\n\n```text\n{}\n```\n", lines.join("\n"));

    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for name in
        listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help")
    {
        describe(shell, &format!("{command} {name}"), page);
    }
}

#[test]
fn the_reference_is_current() {
    let mut page = INTRODUCTION.to_owned();
    describe(&Shell::new(), "", &mut page);
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/cli.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    let current = std::fs::read_to_string(path).is_ok_and(|saved| saved == page);
    assert!(current, "docs/cli.md is stale: run this test with UPDATE_DOCS=1");
}
