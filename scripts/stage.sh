#!/usr/bin/env bash
# Lays out in FOLDER all that an installation puts under PREFIX.
#
#   scripts/stage.sh BINARY PREFIX FOLDER
set -euo pipefail
umask 022

binary=$1 prefix=$2 folder=$3
checkout=$(dirname "$0")/..

put() {
    install -D -m 644 /dev/stdin "$folder/$1"
}

install -D -m 755 "$binary" "$folder/bin/watchgate"
watchgate=$folder/bin/watchgate

unit=$(<"$checkout/systemd/watchgate.service")
echo "${unit//\/usr\/local/"$prefix"}" | put lib/systemd/system/watchgate.service
put lib/sysusers.d/watchgate.conf <"$checkout/systemd/watchgate.sysusers"

"$watchgate" man "$folder/share/man/man1"
gzip -9 --no-name "$folder"/share/man/man1/*.1

# Debian's zsh looks in one place under /usr, and in another under /usr/local.
zsh=site-functions
if [[ $prefix == /usr ]]; then zsh=vendor-completions; fi
"$watchgate" completions bash | put share/bash-completion/completions/watchgate
"$watchgate" completions zsh | put "share/zsh/$zsh/_watchgate"
"$watchgate" completions fish | put share/fish/vendor_completions.d/watchgate.fish

# As in the checkout, so that the manual's links hold. State and secrets from a trial run there stay behind.
mkdir -p "$folder/share/doc/watchgate"
tar -C "$checkout" -c --exclude={state,'*.token','*.secret','*.pem','.*'} README.md LICENSE conf docs policies systemd |
    tar -C "$folder/share/doc/watchgate" -x --no-same-owner
chmod -R u=rwX,go=rX "$folder"
