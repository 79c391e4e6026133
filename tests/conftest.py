import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not part of the project."""
    folder = Path(os.environ.get("BOLUSD_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "devices" / "captures").is_dir():
        pytest.skip(f"no reference data in {folder}; set BOLUSD_SHARED")
    return folder
