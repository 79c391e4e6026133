"""Small changes to valid input, of the kinds that break parsers."""

import json
import re

TOKENS = [
    *b'0 -0 -1 1e308 1e999 -1e999 1e-320 NaN Infinity inf nan null true [] {} "" 1_5 0x10 . , ; \xff\xfe \x00'.split(),
    *(b"", b"\n", b"\r", b'"', b"9" * 30, b"9" * 400, b"9" * 5000, b"[" * 3000, b"a" * 20_000, b" " * 20_000),
    *(b"0001", b"9999", b"+23:59", b"-24:00", b"24", b"60", b"\\ud800", b"\\u0000", b"../..", b"%s{0}"),
    *(word.encode() for word in ("٣", "²", "\ufeff", "\u2028")),
]
VALUES = [
    *(None, True, 0, -1, 1, 0.5, 1e-300, 1e18, -1e18, 1e308, 10**400, float("nan"), float("inf")),
    *(
        "",
        "x",
        "1",
        "\ud800",
        "0001-01-01T00:00:00+23:59",
        "9999-12-31T23:59:59-23:59",
        [],
        [[]],
        [0],
        {},
        {"": {}},
    ),
]


def mutate(data, dice):
    for _ in range(dice.choice((1, 1, 1, 2, 4))):
        data = dice.choice((_bytes, _bytes, _word, _word, _line, _json))(data, dice)[:100_000]
    return data


def _bytes(data, dice):
    at, size = dice.randrange(len(data) + 1), dice.choice((1, 1, 2, 4, 16))
    return dice.choice(
        (
            data[:at] + dice.randbytes(size) + data[at + size :],
            data[:at] + dice.choice((b"\x00", b"\xff", b"\x7f")) * size + data[at + size :],
            data[:at] + data[at + size :],
            data[:at] + data[at : at + size] * dice.choice((2, 1000)) + data[at + size :],
            data[:at],
        )
    )


def _word(data, dice):
    words = list(re.finditer(dice.choice((rb"[0-9]+", rb"[-+.\w]+", rb'"[^"\n]*"')), data))
    if not words:
        return _bytes(data, dice)
    word = dice.choice(words)
    other = dice.choice(TOKENS) if dice.random() < 0.8 else dice.choice(words)[0]
    return data[: word.start()] + other + data[word.end() :]


def _line(data, dice):
    lines = data.split(b"\n")
    line = lines.pop(dice.randrange(len(lines)))
    lines.insert(dice.randint(0, len(lines)), b"\n".join([line] * dice.choice((0, 1, 2, 50))))
    return b"\n".join(lines)


def _json(data, dice):
    try:
        return json.dumps(_changed(json.loads(data), dice)).encode()
    except (ValueError, RecursionError):
        return _bytes(data, dice)


def _changed(value, dice):
    if not value or not isinstance(value, list | dict) or dice.random() < 0.1:
        return dice.choice(VALUES)
    key = dice.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if dice.random() < 0.1:
        del value[key]
    else:
        value[key] = _changed(value[key], dice)
    return value
