import re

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
