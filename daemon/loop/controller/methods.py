"""Which method doses: the model if there is one, and the calculator until then."""

from bolusd.daemon.daily import value_at
from bolusd.daemon.dosing.calculator import Calculator
from bolusd.daemon.dosing.method import Method
from bolusd.daemon.dosing.model import Model, load_model
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.journal.entries import Ratios
from bolusd.daemon.settings import Settings


def starting_model(settings: Settings) -> Model | None:
    """A damaged model stops start-up; only an absent one leaves the calculator to serve."""
    if settings.model.exists() or settings.model.is_symlink():
        return load_model(settings.model)
    if settings.calculator is None:
        raise BadInput(
            f"there is no model at {settings.model}. Make one with `bolusd train`, "
            "or give the [calculator] table in the settings."
        )
    return None


def ratios_at(settings: Settings, time_s: float) -> Ratios | None:
    if (calculator := settings.calculator) is None:
        return None
    return Ratios(
        value_at(calculator.carb_ratio_g_per_u, time_s, settings.zone),
        value_at(calculator.correction_mg_dl_per_u, time_s, settings.zone),
    )


def method_of(model: Model | None, ratios: Ratios | None) -> Method:
    if model:
        return model.method
    if ratios is None:
        raise ValueError("neither a model nor ratios")
    return Calculator(ratios.carb_ratio_g_per_u, ratios.correction_mg_dl_per_u)
