"""Builds the drivers that the settings name. Each transport is imported only if it is used."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, Pump

if TYPE_CHECKING:
    from bolusd.drivers.mqtt.link import Link
    from bolusd.drivers.mqtt.meal_codec import MealMessage
    from bolusd.drivers.mqtt.remote import Remote


@dataclass(frozen=True, slots=True)
class Devices:
    cgm: Cgm
    pump: Pump
    broker: "Link | None"
    remote: "Remote | None"


@contextmanager
def open_devices(
    settings: Settings, clock: Clock, on_meal: "Callable[[MealMessage], None] | None" = None
) -> Iterator[Devices]:
    """Touches no device: each is opened, and reopened, when it is read."""
    with ExitStack() as stack:
        broker = remote = None
        try:
            if settings.mqtt:
                from bolusd.drivers.mqtt.link import Link
                from bolusd.drivers.mqtt.remote import Remote

                broker = stack.enter_context(closing(Link(settings.mqtt)))
                remote = Remote(
                    broker, clock, on_meal if settings.remote_meals else None, settings.participant
                )
            cgm = stack.enter_context(closing(make_cgm(settings, broker, clock)))
        except ValueError as error:
            raise BadInput(f"in the MQTT settings, {error}") from None
        pump = stack.enter_context(closing(make_pump(settings, broker, clock)))
        if broker:
            broker.start()
        yield Devices(cgm, pump, broker, remote)


def make_cgm(settings: Settings, broker: "Link | None", clock: Clock) -> Cgm:
    if broker and settings.cgm.transport == "mqtt":
        from bolusd.drivers.mqtt.cgm import MqttCgm

        return MqttCgm(broker, settings.cgm.feed(), clock)
    from bolusd.drivers.dexcom.cgm import BAUD, DexcomCgm
    from bolusd.drivers.serial_link import SerialLink

    return DexcomCgm(SerialLink(str(settings.cgm.port), BAUD), clock)


def make_pump(settings: Settings, broker: "Link | None", clock: Clock) -> Pump:
    pump = settings.pump
    if broker and pump.transport == "mqtt":
        from bolusd.drivers.mqtt.pump import MqttPump

        return MqttPump(broker, clock)
    from bolusd.drivers.medtronic.pump import MedtronicPump
    from bolusd.drivers.medtronic.rfspy import BAUD
    from bolusd.drivers.serial_link import SerialLink

    link = SerialLink(str(pump.port), BAUD, pump.rtscts)
    return MedtronicPump(link, str(pump.serial), pump.region, settings.zone, clock, pump.battery)
