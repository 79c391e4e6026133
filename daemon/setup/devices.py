"""The doctor's checks of the broker and the devices. It reads them, and has no approval to dose with."""

from collections.abc import Iterable, Iterator, Set
from contextlib import ExitStack, closing

from bolusd.daemon.daily import value_at
from bolusd.daemon.loop.controller.alarm_causes import battery_is_low
from bolusd.daemon.loop.process.devices import make_cgm, make_pump
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.capture import Capture
from bolusd.daemon.setup.finding import Finding, failed, ok, sentence, skipped, warning
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, DeviceError, Pump
from bolusd.drivers.dexcom.cgm import DexcomCgm
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.drivers.mqtt.link import CONNECT_TIMEOUT_S, Link
from bolusd.safety.glucose import read_trace
from bolusd.safety.pump import pump_refusals
from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, PumpState

# The blocks that pass by themselves or by the person's care. Any other is a fault in the set-up.
PASSING = frozenset(
    {"low_glucose", "pump_bolusing", "paused", "too_soon", "unsettled_delivery", "clock_stepped"}
)
MORE_ADVICE = {
    "pump_clock": "If they differ by whole hours, check `timezone` in the settings.",
    "no_glucose": "On a broker, check the topic, and have the source retain its readings.",
}
SAME_BASAL_U_PER_H = 0.025
CGM_HISTORY_S, PUMP_HISTORY_S = 3 * HOUR_S, 24 * HOUR_S


def check_devices(
    settings: Settings, clock: Clock, bad_ports: Set[str], capture: Capture | None = None
) -> Iterator[Finding]:
    """Only while no daemon runs. No report goes to the broker, so nobody takes the doctor for the daemon."""
    if fault := login_fault(settings):
        yield fault
    with ExitStack() as stack:
        broker = stack.enter_context(closing(Link(settings.mqtt))) if settings.mqtt and not fault else None
        cgm = stack.enter_context(closing((capture and capture.cgm) or make_cgm(settings, broker, clock)))
        is_on_broker = settings.pump.transport == "mqtt"
        pump = (
            stack.enter_context(closing((capture and capture.pump) or make_pump(settings, broker, clock)))
            if broker or not is_on_broker
            else None
        )
        connection = broker and _connect(broker)
        if connection:
            yield connection
        unusable = set(bad_ports)
        if not connection or connection.result != "ok":
            unusable |= {name for name in ("cgm", "pump") if getattr(settings, name).transport == "mqtt"}
        why = "Its port or broker must be mended first."
        yield from [skipped("cgm", why)] if "cgm" in unusable else _check_cgm(settings, cgm, clock, capture)
        yield from (
            [skipped("pump", why)]
            if "pump" in unusable or not pump
            else _check_pump(settings, pump, clock, capture)
        )


def login_fault(settings: Settings) -> Finding | None:
    """What is wrong with the topic or the files that the login needs. Uses no network."""
    try:
        if settings.mqtt:
            Link(settings.mqtt)
            if settings.cgm.transport == "mqtt":
                settings.cgm.feed().topic_on(settings.mqtt)
    except ValueError as error:
        mend = "Correct that key, or the file that it names. docs/mqtt.md describes each."
        return failed("broker", f"In the MQTT settings, {error}.", mend)
    return None


def judge(check: str, state: str | None, blocks: Iterable[Reason]) -> list[Finding]:
    """The blocks on dosing that belong to this check, or else its state. Each says what, then what to do."""
    findings = []
    for block in blocks:
        if _check_of(block.code) == check:
            found, mend = _first_sentence(block.message)
            mend = f"{mend} {MORE_ADVICE.get(block.code, '')}".strip()
            findings.append((warning if block.code in PASSING else failed)(check, found, mend))
    return findings or ([ok(check, state)] if state else [])


def reading_age(age_s: float) -> str:
    return f"The newest reading is {max(age_s, 0) // MINUTE_S:.0f} min old."


def _first_sentence(message: str) -> tuple[str, str]:
    """With the rest. A cause in brackets may hold full stops of its own."""
    end = message.find(". ", max(message.rfind(")"), 0))
    return (message, "") if end < 0 else (message[: end + 1], message[end + 2 :])


def _check_of(code: str) -> str:
    if "pump" in code or "reservoir" in code:
        return "pump"
    return "cgm" if any(word in code for word in ("cgm", "glucose", "sensor", "reading")) else "dosing"


def _connect(broker: Link) -> Finding:
    broker.start()
    try:
        broker.sync(CONNECT_TIMEOUT_S + 1)
    except DeviceError as error:
        return failed("broker", sentence(error), "Check that it runs, then the keys under [mqtt].")
    return ok("broker", f"Connected to {broker.settings.host}:{broker.settings.port}.")


def _check_cgm(settings: Settings, cgm: Cgm, clock: Clock, capture: Capture | None) -> list[Finding]:
    try:
        readings = cgm.read(clock.now_s() - CGM_HISTORY_S)
        if capture:
            capture.readings = readings
        name = f"{cgm.describe()}. " if isinstance(cgm, DexcomCgm) else ""
    except DeviceError as error:
        return judge("cgm", None, [Hold.CGM_UNREACHABLE.reason(error)])
    trace = read_trace(readings, now_s := clock.now_s(), settings.limits)
    state = name + reading_age(now_s - trace.newest.time_s) if trace.newest else None
    return judge("cgm", state, (*trace.refusals, *trace.warnings))


def _check_pump(settings: Settings, pump: Pump, clock: Clock, capture: Capture | None) -> Iterator[Finding]:
    try:
        state = pump.read(clock.now_s() - PUMP_HISTORY_S)
        if capture:
            capture.state = state
        name = pump.describe() if isinstance(pump, MedtronicPump) else f"Pump {state.pump_id}"
    except DeviceError as error:
        yield from judge("pump", None, [Hold.PUMP_UNREACHABLE.reason(error)])
        return
    found = f"{name}; {state.reservoir_mu / MU_PER_U:.1f} U left; its clock is {abs(state.clock_error_s):.0f} s off."
    yield from judge("pump", found, pump_refusals(state, 0, clock.now_s()))
    if battery_is_low(state):
        yield warning("pump", "Its battery is low.", "Change it, and check `pump.battery` in the settings.")
    if settings.guards_lows and not state.can_withhold:
        mend = "Set a Medtronic pump's Temp Basal Type to U/h; for a bridge see docs/mqtt.md. Or turn `low_guard` off."
        yield failed("pump", "It cannot take the low guard's command.", mend)
    yield from _compare_basal(settings, state)


def _compare_basal(settings: Settings, state: PumpState) -> Iterator[Finding]:
    if settings.basal_u_per_h is None or not state.scheduled_basal:
        return
    ours = value_at(settings.basal_u_per_h, state.time_s, settings.zone)
    if abs((theirs := state.scheduled_basal[-1].u_per_h) - ours) >= SAME_BASAL_U_PER_H:
        found = f"Its scheduled basal is now {theirs:g} U/h, but the settings say {ours:g}."
        yield warning("pump", found, "Copy the pump's schedule into `basal_u_per_h`.")
