#!/usr/bin/env bash
# Installs a built binary and what goes with it, with sudo if the place needs it. Starts nothing.
#
#   scripts/install.sh BINARY PREFIX [DESTDIR]
set -euo pipefail

binary=$1 prefix=$2 root=${3:-}$2

staged=$(mktemp -d)
trap 'rm -rf "$staged"' EXIT
"$(dirname "$0")/stage.sh" "$binary" "$prefix" "$staged"

sudo=()
for folder in "$root"/{bin,lib,share}; do
    { mkdir -p "$folder" 2>/dev/null && [[ -w $folder ]]; } || sudo=(sudo)
done

# File by file: that replaces a binary that is running, and leaves the modes of existing folders alone.
while read -r -d '' mode file; do
    "${sudo[@]}" install -D -m "$mode" "$staged/$file" "$root/$file"
done < <(find "$staged" -type f -printf '%m %P\0')
echo "Installed $root/bin/watchgate, with its systemd unit, completions and manual"
