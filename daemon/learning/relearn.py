"""Relearning: a small step from the model in use towards a fresh fit, taken only if it forecasts as well.

The daemon runs this module as a child process, and reads one JSON object from its standard output.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bolusd.daemon.dosing.habit import SLOTS
from bolusd.daemon.dosing.method import Situation
from bolusd.daemon.dosing.model import Model, load_model, make_model, save_model
from bolusd.daemon.dosing.response.method import DEFAULT_LIMITS, Response
from bolusd.daemon.dosing.response.model import ResponseModel
from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import TooLittleData, TrainingData, clean
from bolusd.daemon.learning.response.evidence import Evidence, learn_diet
from bolusd.safety.limits import DEFAULT_STEPS
from bolusd.safety.records import HOUR_S, MU_PER_U

MIN_AGE_H = 22  # a day, with room for a change of the clocks and a gap in the readings
MIN_NEW_MEALS = 5
MAX_MOVE = 0.1
REPLAYED_MEALS = 9
SHARES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05)  # of the way to the fresh fit
STEP_U = DEFAULT_STEPS[0].step_mu / MU_PER_U


@dataclass(frozen=True, slots=True)
class Relearned:
    accepted: bool
    message: str
    model: Model  # the one to use from now
    figures: dict[str, float] = field(default_factory=dict)


class _Keep(Exception):
    """Why there is no candidate to compare."""


def relearn(history: History, current: Model) -> Relearned:
    """The present moment is the end of the history."""
    try:
        if not isinstance(current.method, Response):
            raise _Keep(f"Only a `response` model relearns, and this one is `{current.name}`.")
        return _compare(clean(history, use_carbs=current.use_carbs), current, current.method)
    except (_Keep, TooLittleData) as reason:
        return Relearned(False, str(reason), current)
    except (ArithmeticError, ValueError) as error:
        return Relearned(False, f"The fit failed numerically ({error}).", current)


def _compare(data: TrainingData, current: Model, old: Response) -> Relearned:
    evidence = Evidence.of(data, learn_diet(data, current.use_carbs))
    # The old model has not seen these meals, and the candidate forecasts each without its day.
    unseen = [checked for checked in evidence.meals if checked.meal.start_s > old.model.trained_until_s]
    if data.time_s[-1] - old.model.trained_until_s < MIN_AGE_H * HOUR_S:
        raise _Keep("The model in use is less than a day old, and may change only once a day.")
    if len(unseen) < MIN_NEW_MEALS:
        raise _Keep(f"Comparing models needs {MIN_NEW_MEALS} new meals, and there are {len(unseen)}.")

    fresh, held_out = evidence.fit()
    forecasts = evidence.forecast(held_out, evidence.meals)
    fresh = forecasts.judged(fresh)
    if forecasts.validate(fresh).failed:
        raise _Keep("A fresh fit forecasts worse than the last reading. Check the diary and the sensor.")

    situations = _recent_situations(data)
    before = _doses(old, situations)
    for share in SHARES:
        model = _step(old, fresh, share)
        new = Response(model, forecasts.validate(model))
        move = _largest_move(old, new, before, _doses(new, situations))
        if move <= MAX_MOVE and not new.validation.failed:
            break
    else:
        raise _Keep(f"Even a small step to a fresh fit would move a dose by over {MAX_MOVE:.0%}.")

    old_rmse = evidence.forecast(lambda _: old.model, unseen).validate(old.model).rmse_mg_dl
    stepped = evidence.forecast(lambda day: _step(old, held_out(day), share), unseen)
    new_rmse = stepped.validate(model).rmse_mg_dl
    figures = {
        "meals": len(unseen),
        "old_rmse_mg_dl": old_rmse,
        "new_rmse_mg_dl": new_rmse,
        "dose_move": move,
    }
    errors = f"On {len(unseen)} new meals the error is {new_rmse:.1f} mg/dL, against the old model's {old_rmse:.1f}."
    if not new_rmse <= old_rmse:
        return Relearned(False, f"The new model forecasts worse. {errors}", current, figures)
    accepted = make_model(current.name, current.use_carbs, model.to_json(), new.validation)
    return Relearned(True, f"{errors} Recent meals' doses move by {move:.0%} at most.", accepted, figures)


def _step(old: Response, fresh: ResponseModel, share: float) -> ResponseModel:
    """Every number moves by `share`. Of a failed model only the habit is worth keeping."""

    def mix(a: Any, b: Any) -> Any:
        if isinstance(a, dict):
            return {key: mix(a[key], b[key]) for key in a}
        if isinstance(a, list | tuple):
            return [mix(*pair) for pair in zip(a, b, strict=True)]
        return a + share * (b - a) if isinstance(a, float) and isinstance(b, float) else a

    unearned = replace(fresh.trust, curves=0.0, leeway=0.0)
    start = replace(fresh, diet=old.model.diet, trust=unearned) if old.validation.failed else old.model
    mixed = ResponseModel.from_json(mix(start.to_json(), fresh.to_json()))
    return replace(mixed, trained_until_s=fresh.trained_until_s)


def _recent_situations(data: TrainingData) -> list[Situation]:
    """Each just before its meal, which leaves the meal and its bolus out."""
    meals = [meal for meal in data.traced_meals() if meal.carbs_g or data.habit.g_per_u is None]
    return [
        situation_at(data.history, m.start_s - 1, m.carbs_g, DEFAULT_LIMITS) for m in meals[-REPLAYED_MEALS:]
    ]


def _doses(method: Response, situations: Sequence[Situation]) -> list[tuple[float, float]]:
    """The wanted and the habitual dose in each."""
    requests = (method.advise(situation, ()).request for situation in situations)
    return [(request.wanted_u, request.habitual_u) for request in requests]


def _largest_move(
    old: Response, new: Response, before: Sequence[tuple[float, float]], after: Sequence[tuple[float, float]]
) -> float:
    """As a share: of each dose beyond one pump step, of the habit, and of the correction factor."""
    moves = [abs(new.model.diet.u_per_g(slot) / old.model.diet.u_per_g(slot) - 1) for slot in SLOTS]
    if not old.validation.failed:
        moves.append(abs(new.model.process.mg_dl_per_u / old.model.process.mg_dl_per_u - 1))
    for (old_u, habitual_u), (new_u, _) in zip(before, after, strict=True):
        # A failed model asks for the habit and leaves the gate to take off IOB, so only a rise compares.
        change_u = new_u - old_u if old.validation.failed else abs(new_u - old_u)
        moves.append((change_u - STEP_U) / max(old_u, habitual_u))
    return max(moves)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("history", type=Path, help="the recent history")
    parser.add_argument("current", type=Path, help="the model in use")
    parser.add_argument("out", type=Path, help="where the new model is written, if it is accepted")
    args = parser.parse_args(arguments)
    try:
        result = relearn(read_history(args.history), load_model(args.current))
        if result.accepted:
            save_model(result.model, args.out)
    except (BadInput, Failure) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, BadInput) else 1
    print(json.dumps({"accepted": result.accepted, "message": result.message, **result.figures}))
    return 0


if __name__ == "__main__":
    sys.exit(main())
