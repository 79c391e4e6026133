"""`bolusd status`."""

import argparse
from collections.abc import Iterator
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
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
    for alarm in status["alarms"]:
        yield "ALARM", f"{alarm['code']}: {alarm['message']}"
    yield "Glucose", _glucose(status["glucose"], status["units"]) if status["glucose"] else "no reading"
    yield "Insulin", f"{status['iob_u']:.2f} U on board"
    pump = status["pump"]
    yield (
        "Pump",
        f"{pump['state']}, {pump['reservoir_u']:.1f} U left, read {_ago(pump)}" if pump else "not read",
    )
    state = "not ready" if not status["ready"] else "blocked" if status["blocks"] else "ready"
    yield "Dosing", f"{state}; mode {status['mode']}, method {status['method']['name']}"
    for block in status["blocks"]:
        yield "", block["message"]
    for alarm in status["acknowledged_alarms"]:
        yield "Seen", f"{alarm['code']}: {alarm['message']}"
    if meal := status["uncovered_meal"]:
        yield "Uncovered", f"{meal['id']}: the meal at {meal['time'][11:16]}"
    for proposal in status["proposals"]:
        yield "Waiting", f"{proposal['id']}: {proposal['dose_u']:g} U, until {proposal['expires'][11:19]}"
    if (last := status["last_decision"]) and last not in status["proposals"]:
        yield (
            "Last",
            f"{last['id']} at {last['time'][11:16]}: {last['status'].replace('_', ' ')}, {last['dose_u']:g} U",
        )


def _glucose(glucose: dict[str, Any], units: str) -> str:
    value = glucose["marker"] or glucose_text(glucose["mg_dl"], units)
    return ", ".join(filter(None, (value, (glucose["direction"] or "").replace("_", " "), _ago(glucose))))


def _ago(item: dict[str, Any]) -> str:
    return f"{max(item['age_s'], 0) // 60} min ago"
