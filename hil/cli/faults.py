"""`bolusd-hil faults`."""

import argparse
import json
import shlex
import sys
from collections import Counter
from pathlib import Path

from bolusd.daemon.cli.common import add_json
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import load_settings
from bolusd.daemon.values import amount
from bolusd.hil.cli.wiring import add_wiring, broker_login, check_wiring
from bolusd.hil.faults.live import Remote
from bolusd.hil.faults.mix import episodes
from bolusd.hil.faults.runs import Outcome, play_episode, play_remote, play_scenario
from bolusd.hil.faults.scenarios.catalogue import SCENARIOS
from bolusd.hil.faults.scenarios.kit import BOTH
from bolusd.hil.study.workers import all_cores, each

MAX_MEALS = 10_000_000
COUNTS = (
    "meals",
    "dosed",
    "refused",
    "advised",
    "uncertain",
    "uncertain_given",
    "mishaps",
    "follow_ups",
    "basal_stops",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="SCENARIO", help="the scenarios to run (default all)")
    add("--list", action="store_true", help="name the scenarios, and run none")
    add("--meals", type=int, metavar="N", help="in place of scenarios, so many meals under random faults")
    add("--seed", type=int, metavar="S", help="for --meals (default 1)")
    add("--transport", choices=(*BOTH, "both"), help="how the devices talk (default both)")
    add("--workers", type=int, default=all_cores(), metavar="N", help="processes (default one a core)")
    add_json(parser)
    add = parser.add_argument_group(
        "an installed daemon, in real time; never one with a real pump"
    ).add_argument
    add("--config", type=Path, metavar="FILE", help="its settings, or a copy of them")
    add(
        "--via", metavar="COMMAND", help="runs its `bolusd`, such as 'ssh pi bolusd'; else its socket is used"
    )
    add("--grams", type=amount, metavar="G", help="the size of each meal (default 50)")
    add_wiring(parser)


def run(args: argparse.Namespace) -> None:
    _check(args)
    transports = BOTH if args.transport in (None, "both") else (args.transport,)
    if args.list:
        _list(transports, args.json)
        return
    if args.config:
        outcomes = _against_daemon(args)
    elif args.meals:
        jobs = episodes(1 if args.seed is None else args.seed, args.meals, transports)
        outcomes = each(play_episode, jobs, args.workers, "episodes")
    else:
        outcomes = each(play_scenario, _chosen(args.names, transports), args.workers, "scenarios")
    _report(outcomes, "episodes" if args.meals else "scenarios", args.json)


def _check(args: argparse.Namespace) -> None:
    if unknown := [name for name in args.names if name not in SCENARIOS]:
        raise BadInput(f"there is no scenario {unknown[0]!r}; see --list")
    if args.meals is not None and not 1 <= args.meals <= MAX_MEALS:
        raise BadInput(f"--meals must be from 1 to {MAX_MEALS}")
    if args.workers < 1:
        raise BadInput("--workers must be 1 or more")
    if args.meals and (args.names or args.config):
        raise BadInput("--meals goes with neither scenarios nor --config")
    if args.seed is not None and not args.meals:
        raise BadInput("--seed goes with --meals")
    for flag in ("via", "grams", "cgm_port", "pump_port", "broker", "credentials", "rig"):
        if getattr(args, flag) is not None and not args.config:
            raise BadInput(
                f"--{flag.replace('_', '-')} needs --config, the settings of the daemon under test"
            )


def _chosen(names: list[str], transports: tuple[str, ...]) -> list[tuple[str, str]]:
    jobs = [
        (name, way) for name in names or SCENARIOS for way in SCENARIOS[name].transports if way in transports
    ]
    if absent := set(names) - {name for name, _ in jobs}:
        raise BadInput(f"the scenario {min(absent)} does not run over {transports[0]}; see --list")
    return jobs


def _against_daemon(args: argparse.Namespace) -> list[Outcome]:
    settings = load_settings(args.config)
    transport = settings.pump.transport
    if settings.cgm.transport != transport or args.transport not in (None, transport):
        raise BadInput(f"the CGM, and any --transport, must use the pump's transport, {transport}")
    args.transport = transport
    check_wiring(args)
    if not (args.broker or (args.cgm_port and args.pump_port)):
        raise BadInput("say where to play the devices: --cgm-port and --pump-port, or --broker")
    if settings.mode != "confirm" or isinstance(settings.basal_u_per_h, dict) or not settings.basal_u_per_h:
        raise BadInput(f'{args.config} must have mode = "confirm" and one basal_u_per_h for the whole day')
    names = [name for name, _ in _chosen(args.names, (transport,)) if SCENARIOS[name].needs == "devices"]
    if others := set(args.names) - set(names):
        raise BadInput(f"the scenario {min(others)} needs more than device faults; see --list")
    try:
        remote = Remote(
            settings, shlex.split(args.via or ""), args.cgm_port, args.pump_port, broker_login(args)
        )
    except ValueError as error:
        raise BadInput(f"--via: {error}") from None
    print("Waiting until the daemon reads the bench's devices.", file=sys.stderr)
    outcomes = []
    for outcome in play_remote(names, remote, args.grams or 50):
        outcomes.append(outcome)
        print(f"scenarios: {len(outcomes)} of {len(names)}", file=sys.stderr)
    return outcomes


def _list(transports: tuple[str, ...], as_json: bool) -> None:
    chosen = [s for s in SCENARIOS.values() if set(s.transports) & set(transports)]
    rows = [{"name": s.name, "transports": s.transports, "needs": s.needs, "about": s.about} for s in chosen]
    lines = (f"{s.name:32} {','.join(s.transports):12} {s.needs:8} {s.about}" for s in chosen)
    print(json.dumps(rows) if as_json else "\n".join(lines))


def _report(outcomes: list[Outcome], kind: str, as_json: bool) -> None:
    failures = [
        {"name": o.name, "failure": o.failure, "again": f"bolusd-hil faults {o.again}", "steps": o.steps}
        for o in outcomes
        if o.failure
    ]
    used = dict.fromkeys(outcome.transport for outcome in outcomes)
    by_transport = {way: _counts([o for o in outcomes if o.transport == way]) for way in used}
    if as_json:
        print(
            json.dumps(
                {"runs": len(outcomes), **_counts(outcomes), "transports": by_transport, "failures": failures}
            )
        )
    else:
        for outcome in filter(lambda outcome: outcome.failure, outcomes):
            print(f"FAILED {outcome.name} over {outcome.transport}", *outcome.steps, sep="\n  ")
            print(f"{outcome.failure}\nTo repeat it: bolusd-hil faults {outcome.again}\n")
        print(" " * 6, *(f"  {key}" for key in COUNTS))
        for name, counts in {**by_transport, "all": _counts(outcomes)}.items():
            print(f"{name:6}", *(f"{counts[key]:>{len(key) + 2}}" for key in COUNTS))
        print(f"{len(outcomes) - len(failures)} of {len(outcomes)} {kind} held every invariant.")
    if failures:
        raise Failure(f"{len(failures)} of {len(outcomes)} {kind} failed; the first is {failures[0]['name']}")


def _counts(outcomes: list[Outcome]) -> dict[str, int]:
    total = sum((outcome.counts for outcome in outcomes), Counter[str]())
    return {key: total[key] for key in COUNTS}
