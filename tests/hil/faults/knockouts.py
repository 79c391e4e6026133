"""Knocks out each rule of the gate in turn, and fails unless the fault bench goes red.

    python -m tests.hil.faults.knockouts [CODE ...]

A rule is knocked out in memory, by making its condition false or its ceiling endless. No file is changed.
"""

import ast
import inspect
import io
import sys
from contextlib import contextmanager, redirect_stderr
from functools import partial
from itertools import pairwise
from types import CodeType

from bolusd.hil.faults.mix import episodes
from bolusd.hil.faults.runs import play_episode, play_scenario
from bolusd.hil.faults.scenarios.catalogue import SCENARIOS
from bolusd.hil.study.workers import all_cores, each
from bolusd.safety import follow_up, gate, glucose, guard, meal, pump
from bolusd.safety.reasons import Rule

MODULES = (gate, meal, follow_up, guard, glucose, pump)
RANDOM_MEALS = 480

# Rules that are arithmetic and not a condition, or that have no code of their own.
REWRITES = {
    "meal_had_insulin": ("total_u - had_u - iob_u", "total_u - iob_u"),
    "iob_subtracted": ("total_u - had_u - iob_u", "total_u - had_u"),
    "below_target": ("total_u - below_u", "total_u"),
    "future_reading": ("return reading.time_s > now_s + fixed.FUTURE_READING_S", "return False"),
    "unsettled_delivery": ("if delivery.stage is not Stage.SETTLED", "if False"),
    "guard_not_needed": ("return is_low and (", "return ("),
    "guard_not_rising": ("is_low and (trace.trend_mg_dl_per_min or 0) <= 0", "is_low"),
    "guard_fresh": ("if not trace.is_fresh or ", "if "),
    "guard_ends": ("return trace.newest.mg_dl >= fixed.GUARD_AHEAD_MG_DL and", "return False and"),
    "holds_on_a_bolus": ("*trace.refusals, *rig.holds,", "*trace.refusals,"),
    "holds_on_the_guard": ("[*rig.holds, *pump_refusals", "[*pump_refusals"),
    "dose_never_rises": ("min(verdict.dose_mu, proposal.dose_mu)", "verdict.dose_mu"),
}
# Why the bench cannot see these. The tests in tests/safety hold each of them.
REASONS = {
    "not_finite": "No device or command can send such a number, as their readers refuse it first.",
    "carbs_out_of_bounds": "The daemon rejects such a meal before the gate sees it.",
    "no_glucose": "It only names the cause: with no reading, the gate has nothing to work out a dose from.",
    "no_pump": "It only names the cause: with no pump, the gate cannot issue an approval.",
    "guard_unsupported": "The daemon never asks the gate about a pump that cannot take the command.",
    "zero_dose": "It only names the cause: a dose of zero gets no approval.",
}
# No scenario may answer for these: random meals alone must find them.
BY_CHANCE = ("max_iob", "unsettled_delivery", "meal_cap", "meal_had_insulin", "guard_spent")
CODES = list(dict.fromkeys([*(rule.code for rule in Rule), *REWRITES]))


@contextmanager
def knocked_out(code):
    """Swaps the code inside the functions, so that it holds wherever they were imported."""
    before = {}
    for module in MODULES:
        source = inspect.getsource(module)
        tree = ast.parse(source.replace(*REWRITES[code]) if code in REWRITES else source)
        if code not in REWRITES:
            _disarm(tree, code.upper())
        if ast.dump(tree) != ast.dump(ast.parse(source)):
            for body in compile(ast.fix_missing_locations(tree), module.__file__, "exec").co_consts:
                if isinstance(body, CodeType) and inspect.isfunction(old := vars(module).get(body.co_name)):
                    before[old], old.__code__ = old.__code__, body
    try:
        assert before, f"{code} was not found in the gate"
        yield
    finally:
        for function, body in before.items():
            function.__code__ = body


def _disarm(tree, name):
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    for mention in [node for node in parents if isinstance(node, ast.Attribute) and node.attr == name]:
        path = [mention]
        while path[-1] in parents:
            path.append(parents[path[-1]])
        is_a_ceiling = any(isinstance(node, ast.FunctionDef) and "ceilings" in node.name for node in path)
        if ast.unparse(mention) == f"Rule.{name}":
            any(_disarm_at(node, child, is_a_ceiling) for child, node in pairwise(path))


def _disarm_at(node, child, is_a_ceiling):
    """Whether `node` is what decides on the rule that `child` names."""
    match node:
        case ast.Dict():
            node.values[node.keys.index(child)] = ast.Constant(False)
        case ast.Tuple(elts=[first, ast.Call() as reason]) if reason is child and not isinstance(
            first, ast.Starred
        ):
            node.elts[0] = ast.Constant(1e9 if is_a_ceiling else False)
        case ast.If() | ast.IfExp():
            node.test = ast.Constant(child is node.orelse)
        case ast.ListComp():
            node.generators[0].ifs.append(ast.Constant(False))
        case _:
            return False
    return True


def runs(code):
    """The scenarios that name the rule go first, as they are the likeliest to see it."""
    scenarios = [s for s in SCENARIOS.values() if s.needs != "process" and code not in BY_CHANCE]
    scenarios.sort(key=lambda s: code not in inspect.getsource(getattr(s.play, "func", s.play)))
    yield from (partial(play_scenario, (s.name, s.transports[0])) for s in scenarios)
    yield from (partial(play_episode, job) for job in episodes(1, RANDOM_MEALS, ("serial",)))


def first_failure(code):
    """An error that nothing handled is the knock-out's doing, and shows nothing of the bench."""
    with knocked_out(code), redirect_stderr(io.StringIO()):
        outcomes = (run() for run in runs(code))
        red = next((o for o in outcomes if o.failure and "nothing handled" not in o.failure), None)
    return red and f"{red.name}: {red.failure}"


def _play(run):
    return run().failure


def main(codes):
    if not codes and any(each(_play, list(runs("")), all_cores(), "runs with every rule in place")):
        sys.exit("The bench is red with every rule in place.")
    tried = [code for code in codes or CODES if codes or code not in REASONS]
    failures = dict(zip(tried, each(first_failure, tried, all_cores(), "rules"), strict=True))
    for code in codes or CODES:
        if code in failures:
            print(f"{code:24} {'red in ' + failures[code] if failures[code] else 'STILL GREEN'}")
        else:
            print(f"{code:24} not tried. {REASONS[code]}")
    red = [failure for failure in failures.values() if failure]
    by_invariant = sum("invariant" in failure for failure in red)
    print(
        f"{len(red)} of {len(tried)} knocked-out rules turned the bench red, {by_invariant} by an invariant."
    )
    sys.exit(len(red) < len(tried))


if __name__ == "__main__":
    main(sys.argv[1:])
