//! The tarball and the Debian package, installed into a temporary root and used from there.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::load::await_start;
use crate::rig::*;

/// Stands in for systemctl, for a service whose main process is `$MAINPID`.
const SYSTEMCTL: &str = r#"#!/bin/sh
echo "$*" >>"$DPKG_ROOT/systemctl.log"
case "$*" in
*is-active*) [ -n "$MAINPID" ] ;;
"kill --kill-who=main --signal=USR2 watchgate.service") kill -USR2 "$MAINPID" ;;
"stop watchgate.service") kill "$MAINPID" ;;
esac
"#;

/// A root folder with dpkg's database in it.
struct Root(TempDir);

/// An installed gateway with the configuration that `init` writes.
struct Installed {
    binary: PathBuf,
    folder: TempDir,
    ports: [Port; 3],
    upstream: Upstream,
}

/// Packing takes longer than the rig waits.
#[track_caller]
fn finish(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Root {
    fn new() -> Self {
        let root = Self(TempDir::new().unwrap());
        for folder in ["var/lib/dpkg", "run/systemd/system", "stand-ins"] {
            fs::create_dir_all(root.path(folder)).unwrap();
        }
        fs::write(root.path("stand-ins/systemctl"), SYSTEMCTL).unwrap();
        fs::set_permissions(root.path("stand-ins/systemctl"), fs::Permissions::from_mode(0o755)).unwrap();
        root
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    #[track_caller]
    fn dpkg(&self, action: &str, what: &str, service: Option<&Process>) -> String {
        let mut dpkg = Command::new(if rustix::process::geteuid().is_root() { "env" } else { "fakeroot" });
        dpkg.arg("dpkg").arg("--root").arg(self.0.path()).arg("--log").arg(self.path("dpkg.log"));
        // The root has no C library or shell of its own, and a container's dpkg may be set to skip manuals.
        dpkg.args(["--force-script-chrootless", "--force-depends", "--path-include=*", action, what]);
        dpkg.env("PATH", format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", self.path("stand-ins").display()));
        finish(dpkg.env("MAINPID", service.map(|process| process.id().to_string()).unwrap_or_default()))
    }
}

impl Installed {
    fn start(prefix: &Path) -> (Self, Process) {
        for file in [
            "lib/systemd/system/watchgate.service",
            "lib/sysusers.d/watchgate.conf",
            "share/man/man1/watchgate.1.gz",
            "share/man/man1/watchgate-revoke.1.gz",
            "share/bash-completion/completions/watchgate",
            "share/fish/vendor_completions.d/watchgate.fish",
            "share/doc/watchgate/LICENSE",
            "share/doc/watchgate/conf/watchgate.toml",
            "share/doc/watchgate/docs/operations.md",
        ] {
            assert!(prefix.join(file).metadata().is_ok_and(|file| file.len() > 0), "{file} is missing");
        }
        let (folder, ports) = (TempDir::new().unwrap(), [(); 3].map(|()| Port::reserve()));
        let it = Self { binary: prefix.join("bin/watchgate"), folder, ports, upstream: Upstream::start() };
        let ([listen, admin, metrics], url) = (it.ports.each_ref().map(Port::to_string), it.upstream.url());
        it.cli(&["init", "--upstream", &url, "--listen", &listen, "--admin", &admin, "--metrics", &metrics]);
        let process = Process::spawn(&mut it.command(&["run"]));
        await_start(&process, 1);
        (it, process)
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments).current_dir(self.folder.path()).env_clear();
        command
    }

    fn cli(&self, arguments: &[&str]) -> String {
        Ran::of(&mut self.command(arguments)).ok().trim().to_owned()
    }

    fn verdict(&self, token: &str) -> String {
        Wire::connect(self.ports[0].address()).exchange(Request::get("/").bearer(token)).verdict()
    }

    /// Gives the token that it has revoked.
    fn assert_does_the_main_job(&self) -> String {
        let token = self.cli(&["token"]);
        assert_eq!([self.verdict(&token), self.verdict(&self.cli(&["token", "alice"]))], ["200", "403 no_permit"]);
        let mut client = Wire::connect(self.ports[0].address());
        client.send(upgrade("/held").bearer(&token).bytes());
        let (head, mut server) = self.upstream.accept();
        server.send(switching_protocols(&head));
        assert_eq!(client.response().status, 101);
        self.cli(&["revoke", "--subject", "admin"]);
        server.try_send(frame(0x81, false, b"too late"));
        assert_eq!(client.rest(), frame(0x88, false, b"\x03\xf0revoked"));
        token
    }
}

#[test]
fn both_packages_install_and_do_the_main_job() {
    let work = TempDir::new().unwrap();
    let binary = work.path().join("watchgate");
    // Only to save time, like the missing compression.
    finish(Command::new("strip").arg("-o").arg(&binary).arg(env!("CARGO_BIN_EXE_watchgate")));
    let mut dist = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/dist.sh"));
    let built = finish(dist.arg(&binary).arg(work.path().join("dist")).env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    let [tarball, deb] = built.lines().collect::<Vec<_>>()[..] else { panic!("{built}") };

    let prefix = TempDir::new().unwrap();
    finish(
        Command::new("tar").args(["--strip-components=1", "--no-overwrite-dir", "-xf", tarball]).current_dir(&prefix),
    );
    let (installed, _process) = Installed::start(prefix.path());
    installed.assert_does_the_main_job();

    assert_contains(&finish(Command::new("dpkg-deb").args(["--field", deb, "Depends"])), "libc6 (>=");
    assert_the_debian_package_installs_upgrades_and_leaves(deb);
}

fn assert_the_debian_package_installs_upgrades_and_leaves(deb: &str) {
    let (root, config, token) = (Root::new(), "etc/watchgate/watchgate.toml", "etc/watchgate/admin.token");
    assert_contains(&root.dpkg("--install", deb, None), "systemctl enable --now watchgate");
    assert!(!root.read("systemctl.log").contains("kill"));
    assert_contains(&root.read("usr/lib/systemd/system/watchgate.service"), "ExecStart=/usr/bin/watchgate run");
    let (secret, file) = (root.read(token), root.path(token).metadata().unwrap());
    assert_eq!((secret.len(), file.mode() & 0o777), (64, 0o640));
    assert_contains(&root.read("etc/passwd"), "watchgate:");
    if rustix::process::geteuid().is_root() {
        assert_contains(&root.read("etc/group"), &format!("watchgate:x:{}:", file.gid()));
    }
    let (installed, mut process) = Installed::start(&root.path("usr"));
    installed.cli(&["check", "--strict", "--config", root.path(config).to_str().unwrap()]);
    let revoked = installed.assert_does_the_main_job();

    let edited = root.read(config) + "# edited\n";
    fs::write(root.path(config), &edited).unwrap();
    root.dpkg("--install", deb, Some(&process));
    await_start(&process, 2);
    // The replaced file's name would end in "(deleted)".
    assert_eq!(fs::read_link(format!("/proc/{}/exe", process.id())).unwrap(), installed.binary.canonicalize().unwrap());
    assert_eq!(installed.verdict(&revoked), "401 revoked");
    assert_eq!((root.read(config), root.read(token)), (edited, secret));

    root.dpkg("--remove", "watchgate", Some(&process));
    assert_eq!(process.wait().code(), Some(0));
    assert!(!installed.binary.exists() && root.path(config).exists());
    root.dpkg("--purge", "watchgate", None);
    assert!(!root.path("etc/watchgate").exists());
}
