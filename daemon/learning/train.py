"""From a history to a validated model."""

from importlib import import_module

from bolusd.daemon.dosing.model import METHODS, Model, make_model
from bolusd.daemon.errors import Failure
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import TrainingData, clean


def train(
    history: History, method: str = METHODS[0], use_carbs: bool = True, until_s: float | None = None
) -> Model:
    """Raises BadInput, saying what is missing, where the history is too thin."""
    return learn(clean(history, until_s, use_carbs), method, use_carbs)


def learn(data: TrainingData, method: str, use_carbs: bool, **options: str) -> Model:
    try:
        parameters, validation = import_module(f"{__package__}.{method}").fit(data, use_carbs, **options)
        return make_model(method, use_carbs, parameters, validation)
    except (ArithmeticError, ValueError) as error:
        raise Failure(
            f"Training failed numerically ({error}). Check the history, or try other days."
        ) from error
