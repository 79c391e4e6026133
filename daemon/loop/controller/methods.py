"""Which method doses: the one that the settings name, or else the model, or the calculator until there is one."""

from bolusd.daemon.daily import value_at
from bolusd.daemon.dosing.calculator import Calculator
from bolusd.daemon.dosing.method import Method
from bolusd.daemon.dosing.model import Model, load_model
from bolusd.daemon.dosing.own.function import Function
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.journal.entries import Ratios
from bolusd.daemon.settings import CALCULATOR, Settings


def starting_model(settings: Settings) -> Model | None:
    """A damaged model stops start-up; only an absent one leaves the calculator to serve."""
    if settings.model.exists() or settings.model.is_symlink():
        return load_model(settings.model)
    if settings.calculator is None and settings.method is None:
        raise BadInput(
            f"there is no model at {settings.model}. Make one with `bolusd train`, "
            "or give the [calculator] table in the settings."
        )
    return None


def own_function(settings: Settings) -> Function | None:
    return Function(settings.method) if settings.method and settings.method != CALCULATOR else None


def ratios_at(settings: Settings, time_s: float) -> Ratios | None:
    if (calculator := settings.calculator) is None:
        return None
    return Ratios(
        value_at(calculator.carb_ratio_g_per_u, time_s, settings.zone),
        value_at(calculator.correction_mg_dl_per_u, time_s, settings.zone),
    )


def usual_method(model: Model | None, ratios: Ratios | None) -> Method | None:
    if model:
        return model.method
    return Calculator(ratios.carb_ratio_g_per_u, ratios.correction_mg_dl_per_u) if ratios else None


def method_of(model: Model | None, ratios: Ratios | None) -> Method:
    if (method := usual_method(model, ratios)) is None:
        raise ValueError("neither a model nor ratios")
    return method
