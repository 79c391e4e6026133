import re
from datetime import UTC, datetime

import pytest

from bolusd.daemon.ward.page import create_app
from bolusd.daemon.web.users import User, hash_password, write_users
from bolusd.daemon.web_settings import WebSettings
from tests.daemon.ward.test_ward import OFFLINE, Desk

PASSWORD = "a long password"


@pytest.fixture(scope="module")
def users(tmp_path_factory):
    folder, hashed = tmp_path_factory.mktemp("users"), hash_password(PASSWORD)
    write_users(folder / "users.json", {"anna": User(hashed, True), "guest": User(hashed, False)}, folder)
    return folder / "users.json"


@pytest.fixture
def desk(users):
    desk = Desk()
    desk.send(participant="P07")
    desk.ward.hear("bolusd/rig1/online", OFFLINE, False)
    desk.app = create_app(desk.ward, lambda: "It could not be sent.", WebSettings(), users, desk.clock)
    return desk


def test_no_route_shows_a_rig_without_a_login(desk):
    client = desk.app.test_client()
    for rule in desk.app.url_map.iter_rules():
        for method in rule.methods:
            reply = client.open(
                rule.rule.replace("<path:filename>", "ward.js"), method=method, data={"rig": "rig1"}
            )
            assert "P07" not in reply.text
            assert reply.status_code != 200 or rule.rule.startswith(("/login", "/static"))
    assert desk.after().calls


@pytest.mark.parametrize(("user", "status"), [("anna", 204), ("guest", 403)])
def test_only_a_login_that_may_act_can_quiet_a_silent_rig(desk, user, status):
    client = desk.app.test_client()
    page = client.post("/login", data={"user": user, "password": PASSWORD}, follow_redirects=True).text
    assert ("It could not be sent." in page, ">Acknowledge<" in page) == (True, user == "anna")
    csrf = re.search(r'name="csrf" value="([^"]+)', page)[1]
    assert client.post("/acknowledge", data={"rig": "rig1", "csrf": csrf}).status_code == status
    assert desk.after().calls is (user == "guest")


def test_a_second_nurse_sees_that_a_low_was_acknowledged_and_treated(desk):
    def logged(carbs_g, ago_min, retracted=False):
        time = datetime.fromtimestamp(desk.clock.now_s() - 60 * ago_min, UTC).isoformat()
        return {"time": time, "carbs_g": carbs_g, "retracted": retracted}

    low = {"code": "low_glucose", "message": "Low.", "since": logged(0, 5)["time"]}
    food = [logged(30, 50), logged(15, 3.5), logged(150, 2, retracted=True), logged(None, 1)]
    desk.send("rig2", mg_dl=52, acknowledged_alarms=[low], logged=food)
    desk.send("rig3", logged=[logged(20, 61)])
    login = {"user": "anna", "password": PASSWORD}
    page = desk.app.test_client().post("/login", data=login, follow_redirects=True).text
    assert "1 urgent, 1 more acknowledged." in page
    assert re.findall(r"(\d+) g</b> eaten (.* ago)", page) == [("15", "3 min ago")]
    assert "rig1 · just fallen silent" in page
