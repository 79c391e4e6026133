"""`bolusd-hil demo`."""

import argparse
import logging
import tempfile
import textwrap
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.errors import Failure
from bolusd.daemon.learning.train import train
from bolusd.daemon.loop.controller.requests import Request
from bolusd.daemon.loop.controller.views import Json
from bolusd.daemon.reports.metrics import glucose_metrics
from bolusd.hil.bench.day import SpedUpRig, sped_up_rig
from bolusd.hil.bench.wearer import fasting_adult
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.patients.patient import DAY_S, VirtualPatient
from bolusd.safety.limits import OFFER_AGAIN_S
from bolusd.safety.records import MINUTE_S, MU_PER_U, Reading

START_S = datetime(2026, 3, 9, 7, tzinfo=UTC).timestamp()
SETTLED_WITHIN_S = 10 * MINUTE_S
WIDTH = 88
INDENT = " " * 9
CHART_STEP_MG_DL = 20
READINGS_A_COLUMN = 4


class Announcement(NamedTuple):
    minute: int  # from 07:00
    name: str
    carbs_g: float
    eaten: bool = True
    is_blocked: bool = False
    loses_ack: bool = False


DAY = (
    Announcement(60, "Breakfast", 50),
    Announcement(70, "The same breakfast, announced again by mistake", 50, eaten=False),
    Announcement(330, "Lunch", 70, is_blocked=True),
    Announcement(720, "Dinner", 80, loses_ack=True),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo takes none."""


def run(args: argparse.Namespace) -> None:
    print("bolusd demo: a virtual adult and emulated devices. Research software, not a medical device.")
    patient = fasting_adult(START_S)
    model = _learn(patient)
    _heading("2. A day of meals")
    _say("The daemon reads a Dexcom receiver and a Medtronic pump over serial ports, in sped-up time.", "  ")
    with tempfile.TemporaryDirectory(prefix="bolusd-demo-") as folder, ExitStack() as stack:
        # The daemon's log would break into the story, which tells of the alarms that matter.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.WARNING)
        with sped_up_rig(Path(folder), patient, model) as rig:
            for announcement in DAY:
                rig.live_until(START_S + announcement.minute * MINUTE_S)
                _meal(rig, announcement)
            rig.live_until(START_S + DAY_S)
        _summary(rig)


def _learn(patient: VirtualPatient) -> Model:
    _heading("1. Learning from a simulated week")
    _say(f"{len(patient.readings):,} CGM readings and {len(patient.meals)} meals, dosed by calculator.", "  ")
    model = train(patient.history())
    found = model.validation
    _say(
        f"On meals held out from training, the model ({model.name}) forecasts two hours to within "
        f"{found.rmse_mg_dl:.0f} mg/dL (RMSE). Repeating the last reading gives {found.last_reading_rmse_mg_dl:.0f}.",
        "  ",
    )
    return model


def _meal(rig: SpedUpRig, announcement: Announcement) -> None:
    now_s = rig.clock.now_s()
    decision = _ask(rig, "meal", carbs_g=announcement.carbs_g)
    glucose = _ask(rig, "status")["glucose"]["mg_dl"]
    print(f"\n  {_clock_time(now_s)}  {announcement.name}: {announcement.carbs_g:g} g")
    _say(f"Glucose {glucose:.0f} mg/dL, insulin on board {decision['iob_u']:.1f} U.")
    if announcement.eaten:
        rig.wearer.patient.eat(announcement.carbs_g)
    proposed = decision["status"] == "proposed"
    _say(
        f"Proposed dose: {decision['dose_u']:g} U.{_forecast(decision)}" if proposed else "Refused: no dose."
    )
    _say_reasons(decision)
    if not proposed:
        return
    if not decision["reasons"]:
        _say("Reasons: the best dose by the forecast; no safety rule reduced it.")
    if announcement.loses_ack:
        rig.stand.arm(PumpFault.LOST_BOLUS_ACK)
        _say("The bench now makes the radio lose the pump's acknowledgement.")
    if announcement.is_blocked:
        rig.wearer.pump.occlude_after(round(decision["dose_u"] * 10) * 50)
        _say("The bench now blocks the infusion line half-way through the bolus.")
    delivered_u = _confirm(rig, decision)
    if announcement.is_blocked:
        _finish_blocked_meal(rig, delivered_u)


def _confirm(rig: SpedUpRig, decision: Json) -> float:
    """Returns what the pump's history shows as delivered."""
    status = _ask(rig, "confirm", id=decision["id"])["status"]
    rig.live_until(rig.clock.now_s() + SETTLED_WITHIN_S)
    delivered_u = _ask(rig, "status")["last_decision"]["delivered_u"]
    if delivered_u is None:
        raise Failure("the demo's pump did not show the bolus in its history")
    _say(f"Confirmed, and marked {status}. The pump's history settles it at {delivered_u:g} U.")
    return float(delivered_u)


def _finish_blocked_meal(rig: SpedUpRig, had_u: float) -> None:
    for alarm in _ask(rig, "status")["alarms"]:
        _say(f"Alarm [{alarm['code']}]: {alarm['message']}")
    rig.wearer.pump.clear_alarm()
    _say("The line is cleared. Nobody announces the meal again.")
    last_s = rig.clock.now_s() + OFFER_AGAIN_S
    while not (proposals := _ask(rig, "status")["proposals"]):
        if rig.clock.now_s() > last_s:
            raise Failure("the demo's blocked meal was not offered the rest")
        rig.live_until(rig.clock.now_s() + 5 * MINUTE_S)
    print(f"\n  {_clock_time(rig.clock.now_s())}  The daemon offers the rest of that meal's insulin")
    _say(f"Proposed dose: {proposals[0]['dose_u']:g} U.")
    _say_reasons(proposals[0])
    _say(f"The meal has had {had_u + _confirm(rig, proposals[0]):g} U in all.")


def _say_reasons(decision: Json) -> None:
    for reason in decision["reasons"]:
        _say(f"Reason [{reason['code']}]: {reason['message']}")


def _ask(rig: SpedUpRig, command: str, **arguments: Any) -> Json:
    return rig.daemon.ask(Request(command, "demo", **arguments))


def _forecast(decision: Json) -> str:
    forecast = decision["forecast"]
    if not forecast or 120 not in forecast["minutes"]:
        return ""
    at = forecast["minutes"].index(120)
    mean, half = forecast["mean_mg_dl"][at], BAND_SD * forecast["sd_mg_dl"][at]
    return f" Forecast in 2 h: {mean:.0f} mg/dL (90% band {mean - half:.0f} to {mean + half:.0f})."


def _summary(rig: SpedUpRig) -> None:
    readings = [
        reading for reading in rig.wearer.patient.readings if START_S <= reading.time_s < START_S + DAY_S
    ]
    metrics = glucose_metrics([reading.mg_dl for reading in readings])
    boluses = [bolus for bolus in rig.wearer.pump.boluses() if bolus.time_s >= START_S]
    _heading("3. The day's CGM trace, in mg/dL")
    print(*_chart(readings, [bolus.time_s for bolus in boluses]), sep="\n")
    print(f"\n  Time in range (70 to 180 mg/dL): {metrics['in_range_pct']:.1f}%")
    print(
        f"  Under 70: {metrics['under_70_pct']:.1f}%. Over 180: {metrics['over_180_pct']:.1f}%. "
        f"Mean: {metrics['mean_mg_dl']:.0f} mg/dL."
    )
    eaten = sum(announcement.eaten for announcement in DAY)
    total_u = sum(bolus.delivered_mu for bolus in boluses) / MU_PER_U
    print(f"  The pump's own record: {len(boluses)} boluses, {total_u:g} U, for {eaten} meals.")
    print("\nTo try it yourself, in real time: bolusd-hil devices --dir bench")


def _chart(readings: Sequence[Reading], boluses_s: Sequence[float]) -> list[str]:
    columns = readings[::READINGS_A_COLUMN]
    levels = [round(reading.mg_dl / CHART_STEP_MG_DL) * CHART_STEP_MG_DL for reading in columns]
    lines = [
        f"  {row:3} |"
        + "".join("*" if level == row else "." if row == 180 else " " for level in levels).rstrip()
        for row in range(max(*levels, 200), min(*levels, 80) - 1, -CHART_STEP_MG_DL)
    ]
    column_s = DAY_S / len(columns)
    dosed = {int((time_s - START_S) // column_s) for time_s in boluses_s}
    lines.append(
        "      +" + "".join("^" if column in dosed else "-" for column in range(len(columns))) + " ^ bolus"
    )
    lines.append(
        "       " + "".join(f"{_clock_time(reading.time_s):12}" for reading in columns[::12]).rstrip()
    )
    return lines


def _clock_time(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%H:%M}"


def _heading(text: str) -> None:
    print(f"\n{text}\n{'-' * len(text)}")


def _say(text: str, indent: str = INDENT) -> None:
    print(textwrap.fill(text, WIDTH, initial_indent=indent, subsequent_indent=indent), flush=True)
