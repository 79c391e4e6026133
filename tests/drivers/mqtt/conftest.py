import pytest

from tests.drivers.mqtt.bench import Bench


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as parts:
        yield parts
