//! Shell completions and man pages.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::rig::*;

/// The names under "Commands:" in a command's help.
fn commands_of(folder: &TempDir, words: &[&str]) -> Vec<String> {
    let help = Ran::of(watchgate(folder.path(), words).arg("--help")).ok();
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    rows.filter_map(|row| row.split_whitespace().next()).filter(|name| *name != "help").map(str::to_owned).collect()
}

#[test]
fn bash_completes_commands_their_commands_and_options() {
    let folder = TempDir::new().unwrap();
    let script = Ran::of(&mut watchgate(folder.path(), &["completions", "bash"])).ok();
    fs::write(folder.path().join("script"), script).unwrap();
    let complete = r#"source ./script; COMP_WORDS=(watchgate "$@"); COMP_CWORD=$#
        _watchgate watchgate "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
    for (typed, offered) in [("rev", "revoke\n"), ("entity imp", "import\n"), ("check --str", "--strict\n")] {
        let mut bash = Command::new("bash");
        bash.args(["-c", complete, "bash"]).args(typed.split(' ')).current_dir(folder.path());
        assert_eq!(Ran::of(&mut bash).ok(), offered);
    }
}

#[test]
fn each_shell_gets_every_command_and_an_unknown_shell_is_wrong_usage() {
    let folder = TempDir::new().unwrap();
    let commands = commands_of(&folder, &[]);
    assert!(commands.len() > 10);
    for shell in ["bash", "zsh", "fish", "elvish", "PowerShell"] {
        let script = Ran::of(&mut watchgate(folder.path(), &["completions", shell])).ok();
        commands.iter().for_each(|name| assert_contains(&script, name));
    }
    let refused = Ran::of(&mut watchgate(folder.path(), &["completions", "csh"]));
    assert!(refused.code == 2 && refused.stderr.contains("bash"), "{refused:?}");
}

#[test]
fn every_command_has_a_page_that_man_sets_without_a_warning() {
    let folder = TempDir::new().unwrap();
    Ran::of(&mut watchgate(folder.path(), &["man", "pages"])).ok();
    let shown = |name: &str| {
        let mut man = Command::new("man");
        let ran =
            Ran::of(man.args(["--warnings", "-l"]).arg(folder.path().join("pages").join(name)).env("LC_ALL", "C"));
        assert_eq!(ran.stderr, "", "{name}");
        ran.ok()
    };
    let overview = shown("watchgate.1");
    for part in ["SIGNALS", "SIGUSR2", "ENVIRONMENT", "FILES", "EXIT STATUS"] {
        assert_contains(&overview, part);
    }
    for command in commands_of(&folder, &[]) {
        assert_contains(&overview, &format!("watchgate-{command}(1)"));
        for inner in commands_of(&folder, &[&command]) {
            assert!(folder.path().join(format!("pages/watchgate-{command}-{inner}.1")).exists());
        }
        assert_contains(&shown(&format!("watchgate-{command}.1")), "--config");
    }
    assert_contains(&shown("watchgate-entity-set.1"), "--parent");
    let printed = Ran::of(&mut watchgate(folder.path(), &["man"])).ok();
    assert_eq!(printed, fs::read_to_string(folder.path().join("pages/watchgate.1")).unwrap());
}
