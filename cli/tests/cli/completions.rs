//! `hashlake completions`

use std::process::Command;

use crate::shell::Shell;

#[test]
fn each_shell_learns_the_commands_and_flags() {
    let shell = Shell::new();
    for name in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = shell.ok(&format!("completions {name}"));
        for word in ["hashlake", "ingest", "consolidate", "cache-dir"] {
            assert!(script.contains(word), "{name} lacks {word}");
        }
    }
    shell.run("completions csh").ended(2, &["csh", "zsh"]);
}

#[test]
fn bash_completes_a_flag() {
    let shell = Shell::new();
    shell.write("script", shell.ok("completions bash"));
    let tab = "source \"$0\"; COMP_WORDS=(hashlake query --whe); COMP_CWORD=2; \
        _hashlake hashlake --whe query; echo \"${COMPREPLY[@]}\"";
    let output = Command::new("bash").args(["-c", tab]).arg(shell.path("script")).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "--where\n", "{output:?}");
}
