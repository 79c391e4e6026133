#!/usr/bin/env bash
# Installs or upgrades bolusd from this source folder. It never touches a journal, a model or the settings.
set -euo pipefail
umask 022

usage() {
    cat <<'USAGE'
usage: install.sh [--root FOLDER]

Installs or upgrades bolusd on 64-bit Raspberry Pi OS or Debian, version 12 or later.

  --root FOLDER  install under this folder, leaving the running system alone (default: $DESTDIR, or else /)

PYTHON names the interpreter (default /usr/bin/python3).

example:
  sudo systemd/install.sh
USAGE
}

fail() {
    echo "install.sh: $2" >&2
    exit "$1"
}

read_arguments() {
    root=${DESTDIR:-/}
    while [ $# -gt 0 ]; do
        case $1 in
        -h | --help) usage && exit ;;
        --root=*) root=${1#*=} ;;
        --root) root=${2:-} && shift ;;
        *) fail 2 "unknown argument '$1'. See --help." ;;
        esac
        [ -n "$root" ] || fail 2 "--root needs a folder."
        shift
    done
    root=$(realpath --canonicalize-missing -- "$root")
    root=${root%/} # empty for the running system
}

check_system() {
    [ -n "$root" ] || [ "$EUID" -eq 0 ] || fail 1 "run this with sudo."
    command -v systemd-sysusers >/dev/null || fail 1 "this needs systemd."
    if [ -z "$root" ] && ! "$python" -c 'import ensurepip' 2>/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends python3-venv
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)' ||
        fail 1 "$python must be a 64-bit Python, 3.11 or later."
}

is_live() {
    [ -z "$root" ] && [ -d /run/systemd/system ]
}

# Each run builds a folder of its own, so that a failure leaves the installed version as it was.
build_release() {
    release=$(mktemp --directory "$home/release-$(date -u +%Y%m%d)-XXXX")
    trap 'rm -rf "$release"; echo "install.sh: it failed, and no new version was put in place." >&2' EXIT
    chmod 755 "$release"
    echo "Installing bolusd and its libraries in $release. On a Pi this takes some minutes."
    "$python" -m venv "$release"
    (cd "$here/.." && "$release/bin/pip" install --quiet --disable-pip-version-check \
        --only-binary numpy,scipy,matplotlib '.[notify,plot,web,xlsx]')
    "$release/bin/python" -c 'import bolusd.daemon.loop.process.service, bolusd.daemon.web.server, apprise'
    if is_live && systemctl --quiet is-active bolusd.service; then
        # The running daemon is given up only for a version that accepts its settings.
        "$release/bin/bolusd" status >/dev/null
    fi
}

install_system_files() {
    install -D -m 644 -t "$root/etc/systemd/system" "$here"/bolusd*.service
    install -D -m 644 -t "$root/etc/udev/rules.d" "$here/70-bolusd.rules"
    install -D -m 644 "$here/sysusers.conf" "$root/etc/sysusers.d/bolusd.conf"
    install -D -m 644 "$here/tmpfiles.conf" "$root/etc/tmpfiles.d/bolusd.conf"
    if [ "$EUID" -eq 0 ]; then
        systemd-sysusers ${root:+"--root=$root"} bolusd.conf
        systemd-tmpfiles ${root:+"--root=$root"} --create bolusd.conf
    else
        mkdir -p "$root"/{etc,var/lib,run}/bolusd "$root/etc/bolusd-ward"
    fi
}

switch_release() {
    local program
    sync --file-system "$release"
    trap - EXIT
    if [ -L "$home/current" ]; then
        ln -sfn "$(readlink "$home/current")" "$home/previous"
    fi
    ln -sfn "${release##*/}" "$home/current"
    mkdir -p "$root/usr/local/bin"
    for program in bolusd bolusd-hil; do
        ln -sfn "../../../opt/bolusd/current/bin/$program" "$root/usr/local/bin/$program"
    done
}

tell_the_system() {
    systemctl daemon-reload
    if systemctl --quiet is-active systemd-udevd.service; then
        udevadm control --reload
        udevadm trigger --subsystem-match=tty --settle
    fi
    systemctl try-restart bolusd.service bolusd-web.service bolusd-notify.service bolusd-ward.service
}

# Made empty here, so that the URLs are private from the first one typed into it.
prepare_notifier() {
    local urls=$root/etc/bolusd/notify.urls
    if [ ! -e "$urls" ]; then
        (umask 027 && echo "# One Apprise URL a line, such as ntfys://HOST/TOPIC. They are secrets." >"$urls")
    fi
}

remove_old_releases() {
    local old
    for old in "$home"/release-*; do
        [ "$old" -ef "$home/current" ] || [ "$old" -ef "$home/previous" ] || rm -rf "$old"
    done
}

here=$(dirname "$(realpath "$0")")
python=${PYTHON:-/usr/bin/python3}
read_arguments "$@"
[ -f "$here/../pyproject.toml" ] || fail 2 "run the copy that is in bolusd's source folder."
check_system
home=$root/opt/bolusd
mkdir -p "$home"
exec {lock}<"$home"
flock --nonblock "$lock" || fail 1 "another installation is under way."

build_release
install_system_files
prepare_notifier
switch_release
if is_live; then
    tell_the_system
fi
remove_old_releases

echo "Installed $("$root/usr/local/bin/bolusd" --version)."
if [ -n "$root" ]; then
    echo "The programs are in $root/usr/local/bin. No service was started."
elif [ -e /etc/bolusd/bolusd.toml ]; then
    echo "The settings, journal and models are as they were. Next: sudo -u bolusd bolusd doctor"
else
    echo "Next: sudo bolusd init"
fi
