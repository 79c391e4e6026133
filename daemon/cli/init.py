"""`bolusd init`."""

import argparse
import os
import shlex
from itertools import count
from pathlib import Path
from typing import Any

from bolusd.daemon.cli.common import add_config
from bolusd.daemon.client import DEFAULT_CONFIG
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import write_text
from bolusd.daemon.settings import parse_settings
from bolusd.daemon.setup.installed import DATA_FOLDER, SOCKET, USER, is_installed
from bolusd.daemon.setup.questions import agrees, complete
from bolusd.daemon.setup.template import URLS_FILE, Answers, settings_text
from bolusd.drivers.mqtt.settings import BrokerSettings

SERIAL_FLAGS = ("pump_serial", "region", "cgm_port", "pump_port")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--force", action="store_true", help="replace the file, and keep the old one beside it"
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FOLDER",
        help=f"for the journal and model (default: beside the settings, or {DATA_FOLDER} for {DEFAULT_CONFIG})",
    )
    parser.add_argument(
        "--notify", action="store_true", help=f"send alarms to the URLs in {URLS_FILE}, beside the settings"
    )
    add = parser.add_argument_group("no default", "With these given, nothing is asked.").add_argument
    add("--max-bolus", metavar="U", help="the largest single bolus, at most 25")
    add("--max-iob", metavar="U", help="the most insulin on board, at most 50")
    add("--pump-serial", metavar="DIGITS", help="the pump's six digits; not with --broker")
    add = parser.add_argument_group("the person").add_argument
    add("--participant", metavar="CODE", help="a study code such as P07, which every message names")
    add("--timezone", metavar="ZONE", help="of the pump's clock (default: this computer's)")
    add("--units", help="mg/dL (the default) or mmol/L")
    add("--basal", metavar="U_PER_H", help="the pump's basal rate")
    add(
        "--carb-ratio",
        metavar="G",
        help="grams that 1 U covers; with --correction, it doses until there is a model",
    )
    add("--correction", metavar="FALL", help="the fall in glucose from 1 U, in --units")
    add = parser.add_argument_group("the devices").add_argument
    add("--cgm-port", type=Path, metavar="PORT", help="default /dev/bolusd-cgm")
    add("--pump-port", type=Path, metavar="PORT", help="default /dev/bolusd-pump")
    add("--region", help="the pump's radio band: us (the default) or worldwide")
    add("--broker", metavar="HOST:PORT", help="reach both devices through this MQTT broker")
    add("--rig", help="the rig's name on that broker (default rig1)")


def run(args: argparse.Namespace) -> None:
    path: Path = args.config
    places = {**_devices(args), **_files(args)}
    replacing = _check_target(path, args.force)
    known = complete(vars(args), has_serial_pump=args.broker is None)
    text = settings_text(Answers(**known, **places, notify=args.notify))
    settings = parse_settings(text, path)
    if replacing:
        old = next(p for n in count(1) if not os.path.lexists(p := path.with_name(f"{path.name}.old-{n}")))
        path.rename(old)
        print(f"The old settings are now {old}.")
    _create(path, text)
    for kept in filter(os.path.exists, (settings.journal, settings.model)):
        print(f"{kept} exists, and will be used. If it is another person's, move it aside.")
    doctor = f"bolusd doctor --config {shlex.quote(str(path))}"
    if is_installed(path):
        doctor = f"sudo -u {USER} bolusd doctor"
    print(f"Wrote {path}. Read it through, then run: {doctor}")


def _devices(args: argparse.Namespace) -> dict[str, Any]:
    if args.broker is None:
        if args.rig is not None:
            raise BadInput("--rig goes with --broker")
        cgm_port = _absolute(args.cgm_port or Path("/dev/bolusd-cgm"), "--cgm-port")
        pump_port = _absolute(args.pump_port or Path("/dev/bolusd-pump"), "--pump-port")
        return {"cgm_port": cgm_port, "pump_port": pump_port}
    for name in SERIAL_FLAGS:
        if getattr(args, name) is not None:
            raise BadInput(
                f"--{name.replace('_', '-')} is for a serial device, and does not go with --broker"
            )
    host, _, port = args.broker.rpartition(":")
    if not host or not port.isdecimal() or len(port) > 5:
        raise BadInput("--broker must be HOST:PORT, such as broker.example:8883")
    try:
        broker = BrokerSettings(host.strip("[]"), args.rig or "rig1", int(port), "user", Path(), Path())
    except ValueError as error:
        raise BadInput(f"--broker and --rig: {error}") from None
    return {"broker": (broker.host, broker.port), "rig": broker.rig}


def _files(args: argparse.Namespace) -> dict[str, Path]:
    installed = is_installed(args.config)
    data = _absolute(args.data, "--data") if args.data else DATA_FOLDER if installed else Path()
    return {"data": data, "socket": SOCKET if installed else data / SOCKET.name}


def _absolute(path: Path, flag: str) -> Path:
    """A flag's path starts at the working folder, and one in the file would start at the file's."""
    if not str(path.absolute()).isprintable():
        raise BadInput(f"{flag} must be printable text")
    return path.absolute()


def _check_target(path: Path, force: bool) -> bool:
    """Before any question is asked. Returns whether there is a file to replace."""
    if not os.path.isdir(path.parent):  # noqa: PTH112 - Path.is_dir can raise
        mend = (
            "Run the install script, or name a file with --config" if is_installed(path) else "Make it first"
        )
        raise BadInput(f"there is no folder {path.parent}. {mend}.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise BadInput(f"cannot write in {path.parent}. Use sudo, or name another file with --config.")
    if not os.path.lexists(path):
        return False
    if path.exists() and not path.is_file():
        raise BadInput(f"{path} is not a file; --config names the settings file itself")
    if not (force or agrees(f"{path} exists. Replace it, keeping the old one beside it?")):
        raise BadInput(f"{path} exists, and was left as it is. Edit it, or replace it with --force.")
    return True


def _create(path: Path, text: str) -> None:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise BadInput(f"{path} has appeared meanwhile, and was left as it is") from None
    try:
        path.chmod(0o640)  # the daemon's group must read what root wrote
        write_text(path, [text])
    except BaseException:
        path.unlink()
        raise
