"""The ward as a process: the link to the broker, the page, and a thread that keeps watch with no page open."""

import secrets
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.notifier.couriers import Couriers
from bolusd.daemon.notifier.receivers import Receiver
from bolusd.daemon.ward.page import create_app
from bolusd.daemon.ward.settings import WardSettings
from bolusd.daemon.ward.ward import Ward
from bolusd.daemon.watchdog import notify
from bolusd.daemon.web.server import serve
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.settings import TOPIC_ROOT
from bolusd.safety.records import MINUTE_S

WATCH_S = 2.0


def run_ward(settings: WardSettings, users_path: Path, receivers: Sequence[Receiver]) -> None:
    """Runs until SIGTERM or SIGINT."""
    try:
        # A name of its own, or two wards on a broker without logins would knock each other off.
        link = Link(settings.mqtt, role=secrets.token_hex(4))
    except ValueError as error:
        raise BadInput(f"in the MQTT settings, {error}") from None
    clock, repeat_s = SystemClock(), settings.notify.repeat_min * MINUTE_S if settings.notify else 0
    ward = Ward(settings, clock, lambda: link.fault)
    for kind in ("status", "online"):
        link.watch(f"{TOPIC_ROOT}/+/{kind}", ward.hear)
    with closing(link), closing(Couriers(receivers, repeat_s)) as couriers:
        link.start()
        threading.Thread(target=_keep_watch, args=(ward, couriers), name="watch", daemon=True).start()
        serve(create_app(ward, couriers.fault, settings.web, users_path, clock), settings.web)


def _keep_watch(ward: Ward, couriers: Couriers) -> None:
    while True:
        couriers.update(ward.to_notify(), {}, time.strftime("%H:%M"))
        notify("WATCHDOG=1")
        time.sleep(WATCH_S)
