import pytest

from tests.support import need_program


@pytest.fixture(params=["serial", "mqtt"])
def transport(request):
    if request.param == "mqtt":
        need_program("mosquitto", "mosquitto")
        need_program("openssl", "openssl")
    return request.param
