import pytest

from bolusd.daemon.loop.controller.requests import Request


@pytest.mark.parametrize("text", ["\U0001f469\u200d\U0001f373 pasta", "60\u00a0g"])
def test_what_a_phone_types_is_kept_in_a_note_but_cannot_disguise_an_id(text):
    assert Request("meal", note=text).note == text
    with pytest.raises(ValueError, match="id must be"):
        Request("meal", id=text)


@pytest.mark.parametrize("text", ["a\nb", "\x1b[2J", "\u202e06", "x" * 501])
def test_a_note_is_one_short_plain_line(text):
    with pytest.raises(ValueError, match="note must be"):
        Request("meal", note=text)
