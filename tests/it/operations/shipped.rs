//! What ships around the binary: the example configuration, the systemd unit, the scripts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::rig::{Ran, assert_contains, watchgate};

const BINARY: &str = env!("CARGO_BIN_EXE_watchgate");

fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[test]
fn the_example_configuration_is_valid_without_a_warning() {
    let folder = TempDir::new().unwrap();
    Ran::of(Command::new("cp").arg("-R").arg(checkout("conf/.")).arg(folder.path())).ok();
    fs::write(folder.path().join("admin.token"), "a-synthetic-admin-token\n").unwrap();
    assert_contains(&Ran::of(&mut watchgate(folder.path(), &["check", "--strict"])).ok(), "3 routes, 5 policies");
}

#[test]
fn an_installed_unit_passes_systemds_checks_and_the_binary_needs_no_checkout() {
    let prefix = TempDir::new().unwrap();
    Ran::of(Command::new(checkout("scripts/install.sh")).arg(BINARY).arg(prefix.path())).ok();
    let (binary, unit) =
        (prefix.path().join("bin/watchgate"), prefix.path().join("lib/systemd/system/watchgate.service"));
    assert_contains(&fs::read_to_string(&unit).unwrap(), &format!("ExecStart={} run", binary.display()));

    // An unknown key or value is only a warning, which names the unit.
    let verified = Ran::of(Command::new("systemd-analyze").arg("verify").arg(&unit));
    assert!(verified.code == 0 && !verified.stderr.contains("watchgate"), "{verified:#?}");
    // An exposure of at most 2.0 in 10.
    Ran::of(Command::new("systemd-analyze").args(["security", "--offline=true", "--threshold=20"]).arg(&unit)).ok();

    for arguments in [&["init", "--upstream", "http://127.0.0.1:9000"][..], &["check", "--strict"]] {
        Ran::of(Command::new(&binary).args(arguments).current_dir(prefix.path()).env_clear()).ok();
    }
}

/// Runs `scripts/packages.sh` with nothing on its path but bash and these stand-ins.
fn packages(commands: &[&str], wanted: &[&str]) -> Ran {
    let path = TempDir::new().unwrap();
    for name in commands {
        fs::write(path.path().join(name), "#!/bin/sh\nexit 1\n").unwrap();
        fs::set_permissions(path.path().join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    Ran::of(Command::new("/bin/bash").arg(checkout("scripts/packages.sh")).args(wanted).env("PATH", path.path()))
}

#[test]
fn set_up_installs_nothing_when_nothing_is_missing() {
    assert_eq!(packages(&["cmake", "cc", "apt-get"], &["cmake", "cc=gcc"]).ok(), "");
}

#[test]
fn set_up_without_apt_names_the_missing_packages() {
    assert_contains(&packages(&["cmake"], &["cmake", "cc=gcc", "curl"]).failed(), "what Debian calls gcc curl,");
}
