import logging
from contextlib import closing

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.notifier.couriers import Couriers
from bolusd.daemon.notifier.outbox import Alarm
from bolusd.daemon.notifier.receivers import read_receivers
from bolusd.daemon.settings import load_settings
from bolusd.daemon.setup.notifier import check_notifier
from tests.daemon.loop.rig import SETTINGS
from tests.daemon.notifier.receiver import SECRET, Receiver
from tests.hil.bench.processes import wait_for

EXTRA = 'participant = "P07"\nnotify = {urls_file = "urls"}'


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def send_test(tmp_path, capsys, caplog):
    """Runs `notify --test`, and holds that no secret shows even in the most detailed log."""
    (tmp_path / "bolusd.toml").write_text(SETTINGS.format(mode="confirm", extra=EXTRA))
    caplog.set_level(1)

    def run(urls, encoding="utf-8"):
        (tmp_path / "urls").write_bytes(urls.encode(encoding))
        code = main(["notify", "--test", "--config", str(tmp_path / "bolusd.toml")])
        said = "".join(capsys.readouterr())
        assert SECRET not in said + caplog.text
        assert "127.0.0.1" not in said + caplog.text
        return code, said

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it_sends_one_message_to_each_url(send_test, receiver, encoding):
    urls = f'# Café\r\n\r\n  {receiver.url}  # Anna\r\n"{receiver.url}"\r\n'
    assert send_test(urls, encoding)[0] == 0
    assert receiver.titles() == ["P07: test"]


@pytest.mark.parametrize("url", ["{}", "{}?optional=yes", f"ntfy://127.0.0.1:{{port}}/{SECRET}?mode=private"])
def test_a_failure_is_named_by_its_line_and_cause(send_test, receiver, url):
    url, receiver.http_status = url.format(receiver.url, port=receiver.port), 403
    code, said = send_test(f"# the desk\n{url}")
    assert (code, "(line 2), as it answered with HTTP status 403" in said) == (1, True)


@pytest.mark.parametrize(
    ("urls", "cause"),
    [
        ("# none yet", "it holds 0"),
        (SECRET, "line 1 of notify.urls_file"),
        (f"\nnosuch://127.0.0.1/{SECRET}", "line 2 of notify.urls_file"),
        (f"json://127.0.0.1:1/{SECRET}?method=wrong", "line 1 of notify.urls_file"),
        (f"json://127.0.0.1:1/{SECRET} json://127.0.0.1:1/b", "not one URL"),
        pytest.param("#" * 70_000, "too large", id="large"),
    ],
)
def test_a_bad_file_is_refused_without_repeating_it(send_test, tmp_path, urls, cause):
    code, said = send_test(urls)
    assert (code, cause in said, len(said.splitlines())) == (2, True, 1)
    (finding,) = check_notifier(load_settings(tmp_path / "bolusd.toml"), tmp_path / "bolusd.toml")
    assert (finding.result, cause in finding.found) == ("failed", True)


def test_the_doctor_sends_nothing_and_warns_of_an_open_file(send_test, receiver, tmp_path):
    config, urls = tmp_path / "bolusd.toml", tmp_path / "urls"
    urls.write_text(receiver.url)
    for mode, results in ((0o640, ["ok"]), (0o644, ["ok", "warning"])):
        urls.chmod(mode)
        findings = list(check_notifier(load_settings(config), config))
        assert [finding.result for finding in findings] == results
        assert SECRET not in repr(findings)
    assert receiver.messages == []


def test_a_receiver_that_hangs_holds_up_no_other(receiver, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with Receiver() as slow:
        slow.may_answer.clear()
        (tmp_path / "urls").write_text(f"{slow.url}?rto=600\n{receiver.url}")
        with closing(Couriers(read_receivers(tmp_path / "urls"), 300)) as couriers:
            couriers.update([Alarm("P07", "low_glucose", "Low.", "02:10", True)], {}, "02:10")
            wait_for(lambda: receiver.messages)
            assert slow.messages == []
    assert SECRET not in caplog.text
