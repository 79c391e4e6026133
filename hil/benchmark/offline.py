"""The commands that need no device: recommend, train and import."""

from collections.abc import Iterator
from functools import partial

from bolusd.daemon.dosing.model import METHODS, save_model
from bolusd.daemon.history.history_file import local_time, write_history
from bolusd.daemon.learning.train import train
from bolusd.hil.bench.wearer import ADULT, fasting_adult
from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.histories import free_living
from bolusd.hil.benchmark.imports import import_growth
from bolusd.hil.benchmark.meters import cpu_ms, in_turn
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.benchmark.processes import BOLUSD, run_cpu_ms
from bolusd.hil.patients.uva_padova import person
from bolusd.hil.study.protocols import MIDNIGHT_S
from bolusd.safety.records import HOUR_S

BREAKFAST_S = MIDNIGHT_S + 7 * HOUR_S
# How far work may outgrow its input and still count as growing no faster.
TRAINING_SLACK = 1.5
IMPORT_SLACK = 1.2


def recommend(plan: Plan) -> Iterator[Figure]:
    """The whole process, on a week of history, with cached bytecode."""
    history, model = plan.folder / "history.csv", plan.folder / "model.json"
    week = fasting_adult(BREAKFAST_S).history()
    write_history(week, history)
    question = ("--model", model, "--history", history, "--at", local_time(week, BREAKFAST_S), "--carbs", 50)
    runs = (
        partial(run_cpu_ms, *BOLUSD, "recommend", *question, "--json"),
        partial(run_cpu_ms, "-c", "import numpy"),
    )
    for method in METHODS:
        save_model(train(week, method), model)
        in_turn(1, *runs)  # fills the bytecode cache
        ours, floor = in_turn(plan.sizes.rounds, *runs)
        yield Figure(
            f"The whole `bolusd recommend` process by {method}, on a week of history",
            Series("CPU", "ms", ours),
            Series('python -c "import numpy"', "ms", floor),
            Target(2.5, 2),
        )


def training(plan: Plan) -> Iterator[Figure]:
    few, many = plan.sizes.training_days
    (short,), (long,) = (free_living([person(ADULT)], days) for days in (few, many))
    for method in METHODS:
        train(short, method)  # imports its modules
        trainings = (partial(cpu_ms, partial(train, history, method)) for history in (long, short))
        long_ms, short_ms = in_turn(plan.sizes.long_rounds, *trainings)
        yield Figure(
            f"Training {method}: CPU time",
            Series(f"{many} days", "ms", long_ms),
            Series(f"{few} days", "ms", short_ms),
            Target(TRAINING_SLACK * many / few),
        )


def importing(plan: Plan) -> Iterator[Figure]:
    few, many = plan.sizes.import_days
    rounds = [import_growth((few, many)) for _ in range(plan.sizes.long_rounds)]
    for source in rounds[0]:
        for key, what, unit in (("cpu_s", "CPU time", "s"), ("peak_mib", "added peak memory", "MiB")):
            small, large = zip(*(results[source][key] for results in rounds), strict=True)
            yield Figure(
                f"Importing from {source}: {what}",
                Series(f"{many} days", unit, large),
                Series(f"{few} days", unit, small),
                Target(IMPORT_SLACK * many / few),
            )
