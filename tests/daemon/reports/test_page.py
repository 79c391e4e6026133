import base64
import sys
from html.parser import HTMLParser

import pytest

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.reports import page

HOSTILE = '"><script>alert(1)</script>&amp;'


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = {}, []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] = dict(attributes)

    def handle_data(self, text):
        self.texts.append(text)


def test_text_stays_text_everywhere_and_the_picture_is_inside(tmp_path):
    drawing = page.new_figure(1, 1)
    parts = [page.heading(HOSTILE), page.paragraph(HOSTILE), page.table([HOSTILE], [[HOSTILE]], HOSTILE)]
    page.write(tmp_path / "r.html", HOSTILE, [*parts, page.folded(HOSTILE, [page.figure(drawing, HOSTILE)])])

    parsed = Parsed((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "script" not in parsed.tags
    assert parsed.texts.count(HOSTILE) == 9
    assert parsed.tags["img"]["alt"] == HOSTILE
    assert (
        base64.b64decode(parsed.tags["img"]["src"].removeprefix("data:image/png;base64,"))[:4] == b"\x89PNG"
    )


def test_words_line_up_on_the_left_and_numbers_on_the_right():
    text = page.text_table(["Name", "Dose"], [["ab", 1.5], ["abcdef", 12.25]])
    assert text.splitlines() == ["Name     Dose", "ab        1.5", "abcdef  12.25"]
    assert page.text_table(["Name"], []) == "Name"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(Failure, match="`plot`"):
        page.require_plots()


@pytest.mark.parametrize("name", [".", "absent/r.html"])
def test_a_wrong_path_is_found_before_the_work(tmp_path, name):
    with pytest.raises(BadInput, match="cannot write"):
        page.check_target(tmp_path / name)
