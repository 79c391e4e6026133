"""All that befalls a virtual patient whoever doses them, so that every arm of a study can get the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bolusd.hil.patients import sensor
from bolusd.hil.patients.body import Array
from bolusd.hil.patients.diets import Serving


@dataclass(frozen=True, slots=True)
class Luck:
    """Each array has a value for each reading, from 05:00 on the first day."""

    servings: Sequence[Serving]
    sensor_error_mg_dl: Array
    sensor_gain: Array
    insulin_strength: Array
    basal_strength: Array
    absorption_speed: Array
    burn_per_min: Array
    infused_share: Array  # of the insulin that leaves the pump
    basal_share: float = 1.0  # the pump's rate, over the rate that the body needs
    # Two numbers from 0 to 1 a reading, which decide when the person looks after themselves. None if they never do.
    whims: Array | None = None


def steady(servings: Sequence[Serving], days: int, rng: np.random.Generator) -> Luck:
    """A body that never varies, in a person who does nothing between meals."""
    errors_mg_dl = np.concatenate(list(islice(sensor.daily_errors_mg_dl(rng), days)))
    ones = np.ones_like(errors_mg_dl)
    return Luck(servings, errors_mg_dl, ones, ones, ones, ones, np.zeros_like(ones), ones)
