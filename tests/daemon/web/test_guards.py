import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bolusd.daemon.web import logins
from bolusd.daemon.web.users import User, hash_password, write_users
from tests.daemon.web.site import hashed_password


def routes(site):
    found = [
        (method, rule.rule)
        for rule in site.app.url_map.iter_rules()
        for method in rule.methods
        if not rule.rule.startswith(("/login", "/static/"))
    ]
    assert {("GET", "/live"), ("POST", "/confirm")} <= set(found)
    return found


def is_logged_in(site):
    return site.client.get("/live").status_code == 200


def test_without_a_login_no_route_shows_or_does_anything(site):
    form = {**site.form("meal"), "carbs_g": "50"}
    site.asked.clear()
    for cookie in (None, "guess"):
        stranger = site.app.test_client()
        if cookie:
            stranger.set_cookie("bolusd-0", cookie)
        for method, path in routes(site):
            reply = stranger.open(path, method=method, data=form)
            assert reply.status_code == (303 if path == "/" else 401)
    assert site.asked == []


def test_no_action_without_this_logins_token_or_from_another_site(site):
    earlier = site.form("meal")
    site.log_in()
    form = {**site.form("meal"), "carbs_g": "50"}
    site.asked.clear()
    for path in (path for method, path in routes(site) if method == "POST"):
        for csrf in ("", "é", earlier["csrf"]):
            assert site.client.post(path, data={**form, "csrf": csrf}).status_code == 403
        for headers in (
            {"Origin": "http://localhost:81"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "same-site"},
        ):
            assert site.client.post(path, data=form, headers=headers).status_code == 403
            assert site.log_in(headers=headers).status_code == 403
        assert site.client.get(path, query_string=form).status_code == 405
    assert site.asked == []


@pytest.mark.parametrize("site", [{"extra": '[web]\nallowed_hosts = ["pi.example"]'}], indirect=True)
def test_answers_only_to_addresses_and_its_own_names(site):
    def status(host):
        return site.client.get("/login", headers={"Host": host}).status_code

    assert {status(h) for h in ("localhost:9", "127.0.0.1:8080", "[::1]:80", "Pi.Example")} == {200}
    assert {status(h) for h in ("other.example", "localhost.other.example", "a@localhost", "[", "")} == {400}


def test_every_reply_forbids_framing_caching_and_foreign_scripts(site):
    for path in ("/", "/live", "/login", "/nowhere", "/static/page.js"):
        with site.client.get(path) as reply:
            policy = reply.headers["Content-Security-Policy"]
            assert (
                "default-src 'none'" in policy
                and "frame-ancestors 'none'" in policy
                and "unsafe" not in policy
            )
            assert reply.headers["Cache-Control"] == "no-store"


def test_the_cookie_is_kept_from_scripts_other_sites_and_plain_http(site):
    cookie = site.log_in().headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and "Secure" not in cookie
    assert "Secure" in site.log_in(headers={"Origin": "https://localhost"}).headers["Set-Cookie"]


def test_a_large_request_is_refused(site):
    assert site.log_in(password="x" * 20_000).status_code == 413


def test_logout_ends_the_session_even_for_a_copy_of_its_cookie(site):
    token = site.client.get_cookie("bolusd-0").value
    site.post("logout")
    site.client.set_cookie("bolusd-0", token)
    assert not is_logged_in(site)


def test_a_session_lasts_twelve_hours(site):
    site.rig.clock.advance(12 * 3600 - 1)
    assert is_logged_in(site)
    site.rig.clock.advance(1)
    assert not is_logged_in(site)


def test_a_new_password_or_a_removal_ends_the_session(site):
    users = {"anna": User(hash_password("another password")), "ben": User(hashed_password())}
    write_users(site.users, users, site.users)
    assert not is_logged_in(site)
    site.log_in(" Ben ")
    assert is_logged_in(site)
    write_users(site.users, {}, site.users)
    assert not is_logged_in(site)


def test_a_login_that_is_made_look_only_loses_its_session(site):
    write_users(site.users, {"anna": User(hashed_password(), may_act=False)}, site.users)
    assert not is_logged_in(site)


def test_a_look_only_login_changes_nothing_by_any_route(site):
    site.post("meal", carbs_g="50")
    form = {**site.form("meal"), **site.form("confirm"), "carbs_g": "20", "insulin_u": "1"}
    site.log_in("vera")
    form["csrf"] = site.form("logout")["csrf"]
    assert "Proposed dose" in site.text()
    assert re.findall('method="post" action="(.*?)"', site.page() + site.client.get("/live").text) == [
        "/logout"
    ]
    for method, path in routes(site):
        if path != "/logout":
            reply = site.client.open(path, method=method, data=form, query_string=form)
            assert reply.status_code == (200 if method in ("GET", "HEAD") else 403)
    assert [command for command in site.asked if command not in ("status", "recent")] == ["meal"]
    site.post("logout")
    assert not is_logged_in(site)


def test_a_damaged_users_file_lets_nobody_in(site):
    site.users.write_text("{")
    assert site.client.get("/").status_code == site.log_in().status_code == 503


@pytest.mark.parametrize("user", ["anna", "nobody"])
def test_failed_logins_wait_longer_and_longer(site, user):
    assert [site.log_in(user, "wrong").status_code for _ in range(2)] == [401, 401]
    for wait_s in (2, 4, 8, 16, 32, 60, 60):
        assert site.log_in(user, "wrong").status_code == 401
        refusal = site.log_in(user)  # even with the right password
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (429, str(wait_s))
        site.rig.clock.advance(wait_s)
    assert is_logged_in(site)
    assert site.log_in("anna").status_code == 303


def test_guessing_across_names_is_slowed_too(site):
    assert {site.log_in(f"user{n}", "wrong").status_code for n in range(20)} == {401}
    assert site.log_in("ben").status_code == 429
    assert site.log_in("ben", environ_base={"REMOTE_ADDR": "127.0.0.2"}).status_code == 303


def test_a_flood_of_logins_holds_two_threads_and_not_the_page(site, monkeypatch):
    release, turned_away = threading.Event(), threading.Semaphore(0)
    monkeypatch.setattr(logins, "is_password", lambda *_: not release.wait(60))

    def guess(n):
        if site.app.test_client().post("/login", data={"user": n, "password": "x"}).status_code == 429:
            turned_away.release()

    with ThreadPoolExecutor(8) as pool:
        pool.map(guess, range(8))
        try:
            assert all(turned_away.acquire(timeout=60) for _ in range(6))
            assert is_logged_in(site)
        finally:
            release.set()
