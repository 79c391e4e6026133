"""`bolusd status`."""

import argparse
from collections.abc import Iterator
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.cli.show import entry_text, outcome_text
from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.daemon.units import glucose_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_json(parser)


def request(args: argparse.Namespace) -> dict[str, Any]:
    return {"command": args.command}


def run(args: argparse.Namespace) -> None:
    status = ask(load_settings(args.config).socket, **request(args))
    show(args, status, "\n".join(f"{label:<10}{text}" for label, text in _lines(status)))


def _lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if status["participant"]:
        yield "For", status["participant"]
    for alarm in status["alarms"]:
        yield "ALARM", f"{alarm['code']}: {alarm['message']}"
    is_held = any(block["code"] == "settings_changed" for block in status["blocks"])
    if (changed := status.get("settings_changed")) and not is_held:
        yield "WARNING", changed["message"]
    if notifier := status.get("notifier"):
        yield "Notifier" if notifier["state"] == "ok" else "WARNING", notifier["message"]
    yield "Glucose", _glucose(status["glucose"], status["units"]) if status["glucose"] else "no reading"
    yield "Insulin", f"{status['iob_u']:.2f} U on board"
    pump = status["pump"]
    battery = f", battery {pump['battery_pct']}%" if pump and pump.get("battery_pct") is not None else ""
    yield (
        "Pump",
        f"{pump['state']}, {pump['reservoir_u']:.1f} U left{battery}, read {_ago(pump)}"
        if pump
        else "not read",
    )
    yield "Dosing", f"{_dosing(status)}; mode {status['mode']}, method {status['method']['name']}"
    for block in status["blocks"]:
        yield "", block["message"] + (f" This ends at {block['until'][11:16]}." if block["until"] else "")
    for alarm in status["acknowledged_alarms"]:
        yield "Seen", f"{alarm['code']}: {alarm['message']}"
    if forecast := status["forecast"]:
        ahead = dict(zip(forecast["minutes"], forecast["mean_mg_dl"], strict=True))
        yield (
            "Forecast",
            ", ".join(f"{glucose_text(ahead[m], status['units'])} in {m} min" for m in (30, 60, 120)),
        )
    for label, key in (("Follow-up", "follow_up"), ("Low guard", "low_guard")):
        if status[key]["state"] != "off":
            yield label, status[key]["message"]
    for meal in status["meals"]:
        grams = "uncounted" if meal["carbs_g"] is None else f"{meal['carbs_g']:g} g"
        state = meal["state"].replace("_", " ")
        yield "Meal", f"{meal['id']} at {meal['time'][11:16]}: {grams}, has had {meal['had_u']:g} U, {state}"
    for entry in status["logged"]:
        retracted = ", retracted" if entry["retracted"] else ""
        yield (
            "Logged",
            f"{entry['id']} at {entry['time'][11:16]}: {entry_text(entry, status['units'])}{retracted}",
        )
    if meal := status["uncovered_meal"]:
        yield "Uncovered", f"the meal at {meal['time'][11:16]}; `bolusd cancel {meal['id']}` withdraws it"
    for proposal in status["proposals"]:
        until = "but blocked" if proposal["blocked"] else f"until {proposal['expires'][11:19]}"
        yield "Waiting", f"{proposal['id']}: {proposal['dose_u']:g} U, {until}"
    if (last := status["last_decision"]) and last not in status["proposals"]:
        yield "Last", f"{last['id']} at {last['time'][11:16]}. {outcome_text(last)}"


def _dosing(status: dict[str, Any]) -> str:
    """The blocks that every bolus brings with it are no fault, unless its delivery is in doubt."""
    blocks = {block["code"] for block in status["blocks"]}
    alarms = {alarm["code"] for alarm in (*status["alarms"], *status["acknowledged_alarms"])}
    if not status["ready"]:
        return "not ready"
    if blocks - {"too_soon", "pump_bolusing", "unsettled_delivery"} or "uncertain_delivery" in alarms:
        return "blocked"
    return "a bolus is under way" if blocks - {"too_soon"} else "waiting after a bolus" if blocks else "ready"


def _glucose(glucose: dict[str, Any], units: str) -> str:
    value = glucose["marker"] or glucose_text(glucose["mg_dl"], units)
    return ", ".join(filter(None, (value, (glucose["direction"] or "").replace("_", " "), _ago(glucose))))


def _ago(item: dict[str, Any]) -> str:
    return f"{max(item['age_s'], 0) // 60} min ago"
