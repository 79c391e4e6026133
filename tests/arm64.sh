#!/usr/bin/env bash
# Runs the safety and dosing tests and one meal on Debian's arm64 Python under qemu, and replays
# there a week's journal written by this machine. It needs no root, and writes only to build/arm64.
set -euo pipefail
cd "$(dirname "$0")/.."

host_python=$PWD/.venv/bin/python
work=$PWD/build/arm64
root=$work/root
python=$work/python
qemu=$(command -v qemu-aarch64-static || command -v qemu-aarch64) || {
    echo "This needs qemu: sudo apt-get install qemu-user-static" >&2
    exit 1
}

unpack_debian_python() {
    local apt=$work/apt package
    rm -rf "$apt" "$root" "$root.new"
    mkdir -p "$apt/lists/partial" "$apt/archives/partial"
    touch "$apt/status"
    local options=(-qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
        -o Dir::State="$apt" -o Dir::State::status="$apt/status" -o Dir::Cache="$apt")
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
    for package in "$apt"/archives/*.deb; do
        dpkg --extract "$package" "$root.new"
    done
    [ -e "$root.new/lib" ] || ln -s usr/lib "$root.new/lib"
    mv "$root.new" "$root"
}

# With -0 this script is sys.executable, so that child processes are emulated too.
write_wrapper() {
    cat >"$python" <<WRAPPER
#!/bin/sh
unset OPENBLAS_CORETYPE PYTHONDONTWRITEBYTECODE
export PYTHONHOME="$root/usr" PYTHONPATH="$work/site" PYTHONNOUSERSITE=1
exec "$qemu" -cpu cortex-a72 -L "$root" -0 "$python" "$root/usr/bin/python3" "\$@"
WRAPPER
    chmod +x "$python"
}

install_wheels() {
    rm -rf "$work/site"
    "$host_python" -m pip install --quiet --disable-pip-version-check --no-warn-conflicts --root-user-action ignore \
        --target "$work/site" --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        --python-version "$("$python" -c 'import sysconfig; print(sysconfig.get_python_version())')" \
        . hypothesis pytest scikit-learn
}

# Replay fails on any difference; the count shows that there were doses to differ.
replay_a_week() {
    local week=$work/week
    rm -rf "$week"
    mkdir "$week"
    "$host_python" -c 'import pathlib, sys; from tests.daemon.audit.week import live; live(pathlib.Path(sys.argv[1]), 7)' "$week"
    "$python" -m bolusd.daemon.cli replay --journal "$week/journal.sqlite" | tee "$week/replayed"
    grep -q 'commands: [1-9][0-9]' "$week/replayed" || {
        echo "The week held under ten doses, which proves too little." >&2
        exit 1
    }
}

[ -d "$root" ] || unpack_debian_python
write_wrapper
install_wheels
echo "Writing a week's journal on $(uname -m), to replay on $("$python" -c 'import os; print(os.uname().machine)')."
replay_a_week
"$python" -m pytest -p no:cacheprovider --durations 5 tests/safety tests/daemon/dosing \
    'tests/test_end_to_end.py::test_one_meal_is_one_bolus[serial-sound]'
