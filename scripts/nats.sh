#!/usr/bin/env bash
# Provides target/nats-server, 2.10 or later: the machine's own, or else Debian's build, unpacked and not installed.
# Debian 12 has only 2.9, so there the package comes from Debian 13 on the same mirror. It needs no newer library.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin

readonly PROGRAM=$PWD/target/nats-server

is_recent() {
    local version
    version=$("$1" --version 2>/dev/null) || return 1
    printf '2.10\n%s\n' "${version##*v}" | sort --version-sort --check=silent
}

is_recent "$PROGRAM" && exit 0
mkdir -p target
if is_recent nats-server; then
    exec ln -sf "$(command -v nats-server)" "$PROGRAM"
fi
if ! command -v apt-get >/dev/null; then
    echo "Put nats-server 2.10 or later on the PATH, then try again." >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p lists/partial
# Lists of its own need no root, and leave the machine's alone.
apt=(apt-get --quiet -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
# shellcheck disable=SC2016 # apt fills this in.
mirror=$("${apt[@]}" indextargets --no-release-info --format '$(REPO_URI)' 'Release: bookworm' 'Component: main' | sed -n 1p)
if [[ $mirror ]]; then
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
    apt+=(-o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=/dev/null)
fi
"${apt[@]}" update || echo "Some package lists could not be updated; going on with the rest." >&2
"${apt[@]}" download nats-server
dpkg-deb --extract nats-server_*.deb unpacked
install unpacked/usr/*bin/nats-server "$PROGRAM"
if ! is_recent "$PROGRAM"; then
    echo "This system's nats-server is older than 2.10. Put a later one on the PATH, then try again." >&2
    exit 1
fi
