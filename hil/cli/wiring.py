"""The flags that put the emulated devices on real serial ports, or on the user's broker."""

import argparse
from collections.abc import Callable
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.drivers.mqtt.settings import BrokerSettings

OWN_FLAGS = {"serial": ("cgm_port", "pump_port"), "mqtt": ("broker", "credentials", "rig")}


def add_wiring(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("hardware in the loop").add_argument
    add("--cgm-port", metavar="PORT", help="serve the CGM on this serial port, not on a pseudo-terminal")
    add("--pump-port", metavar="PORT", help="serve the pump's radio stick on this serial port")
    add("--broker", metavar="HOST:PORT", help="use this MQTT broker, and start none")
    add(
        "--credentials",
        type=Path,
        metavar="FOLDER",
        help="holds that broker's broker.crt, RIG-cgm.password and RIG-pump.password",
    )
    add("--rig", help="the rig's name on that broker (default rig1)")


def check_wiring(args: argparse.Namespace) -> None:
    for transport, flags in OWN_FLAGS.items():
        for flag in flags:
            if getattr(args, flag) is not None and transport != args.transport:
                raise BadInput(f"--{flag.replace('_', '-')} needs --transport {transport}")
    if args.broker is None and (args.credentials or args.rig):
        raise BadInput("--credentials and --rig go with --broker")


def broker_login(args: argparse.Namespace) -> Callable[[str], BrokerSettings] | None:
    """Each role's way in to the user's broker, if one is named."""
    if args.broker is None:
        return None
    host, _, port = args.broker.rpartition(":")
    if not host or not port.isdecimal() or len(port) > 5:
        raise BadInput("--broker must be HOST:PORT")
    host, rig = host.strip("[]"), args.rig or "rig1"

    def login(role: str) -> BrokerSettings:
        if args.credentials is None:
            return BrokerSettings(host, rig, int(port))
        folder, user = args.credentials.resolve(), f"{rig}-{role}"
        return BrokerSettings(host, rig, int(port), user, folder / f"{user}.password", folder / "broker.crt")

    try:
        logins = [login("cgm"), login("pump")]
    except ValueError as error:
        raise BadInput(f"--broker: {error}. See --credentials and --rig.") from None
    for path in (path for settings in logins for path in (settings.password_file, settings.ca_file)):
        if path and not path.is_file():
            raise BadInput(f"--credentials: there is no file {path}")
    return login
