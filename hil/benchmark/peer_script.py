"""The peers' side of `peers.py`: a line of JSON each way. Their Python has no bolusd, so this imports none."""

import json
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

Work = Callable[..., object]


def say(message: object) -> None:
    print(json.dumps(message), flush=True)


def scikit_optimize() -> Work:
    from skopt import gp_minimize

    def cost(point: list[float]) -> float:
        say({"try_u": float(point[0])})
        return float(input())

    def search(first_u: list[float], calls: int) -> object:
        start = [[dose_u] for dose_u in first_u]
        bounds = [(first_u[0], first_u[-1])]
        found = gp_minimize(
            cost, bounds, n_calls=calls, n_initial_points=0, x0=start, acq_func="EI", random_state=0
        )
        return {"best_u": float(found.x[0])}

    return search


def simglucose() -> Work:
    from simglucose.patient.t1dpatient import Action, T1DPatient

    def live(name: str, basal_u_per_h: float, meals: list[Any], minutes: int, period_min: int) -> object:
        patient = T1DPatient.withName(name)
        due = {minute: (grams, units) for minute, grams, units in meals}
        trace = []
        for minute in range(minutes):
            grams, units = due.get(minute, (0, 0))
            patient.step(Action(CHO=grams, insulin=basal_u_per_h / 60 + units))
            if (minute + 1) % period_min == 0:
                trace.append(float(patient.observation.Gsub))
        return trace

    return live


def main(name: str) -> None:
    try:
        work = {"scikit-optimize": scikit_optimize, "simglucose": simglucose}[name]()
    except ImportError as error:
        say({"error": str(error)})
        return
    say({"version": version(name)})
    while line := sys.stdin.readline():
        say(work(**json.loads(line)))


if __name__ == "__main__":
    main(sys.argv[1])
