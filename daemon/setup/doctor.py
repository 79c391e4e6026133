"""Every check of a rig, in the order in which to mend what they find."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bolusd.daemon.settings import Settings
from bolusd.daemon.setup import host
from bolusd.daemon.setup.access import check_permissions, check_port, wrong_user
from bolusd.daemon.setup.between_meals import check_between_meals
from bolusd.daemon.setup.capture import Capture
from bolusd.daemon.setup.daemon import check_through_daemon, may_be_running
from bolusd.daemon.setup.devices import check_devices
from bolusd.daemon.setup.finding import Finding, failed, ok
from bolusd.daemon.setup.notifier import check_notifier
from bolusd.daemon.units import in_unit
from bolusd.drivers.clock import Clock


def examine(
    settings: Settings, config: Path, clock: Clock, capture: Capture | None = None
) -> Iterator[Finding]:
    for finding in _checks(settings, config, clock, capture):
        yield replace(finding, found=in_unit(finding.found, settings.units))


def _checks(settings: Settings, config: Path, clock: Clock, capture: Capture | None) -> Iterator[Finding]:
    yield from host.check_settings(settings)
    if fault := wrong_user(settings):
        yield fault
        return
    yield from check_permissions(settings, config)
    yield from host.check_model(settings)
    yield from check_between_meals(settings)
    yield host.check_disk(settings)
    yield host.check_clock(settings, clock.now_s(), host.clock_is_synchronised())
    yield from host.check_journal(settings, clock.now_s())
    yield from check_notifier(settings, config)
    ports = _check_ports(settings)
    yield from ports.values()
    if may_be_running(settings):
        yield from check_through_daemon(settings)
    else:
        yield ok(
            "daemon", "It is not running, so the devices are read directly. A silent pump takes a minute."
        )
        yield from check_devices(
            settings, clock, {name for name in ports if ports[name].result != "ok"}, capture
        )


def _check_ports(settings: Settings) -> dict[str, Finding]:
    ports = {
        name: device.port
        for name, device in (("cgm", settings.cgm), ("pump", settings.pump))
        if device.transport == "serial" and device.port
    }
    if len(ports) == 2 and os.path.realpath(ports["cgm"]) == os.path.realpath(ports["pump"]):
        found = f"The CGM and the pump are both given {ports['cgm']}."
        return {name: failed(f"{name}_port", found, f"Set {name}.port to its own port.") for name in ports}
    return {name: check_port(name, port) for name, port in ports.items()}
