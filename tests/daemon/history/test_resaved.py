"""Files as people save them give the same history as the clean file."""

import csv
import io
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.summary import summarise
from tests.daemon.history.support import EXPORTS, FIXTURES, SECRETS, imported, save

TABLES = [FIXTURES / "history-v1.csv", *sorted(EXPORTS.rglob("*.csv"))]
JSON = sorted(EXPORTS.rglob("*.json"))


def resave(text, separator=",", cell=lambda cell: cell, row=lambda row: row, **dialect):
    rows = csv.reader(io.StringIO(text), delimiter=";" if "Index;" in text else ",")
    out = io.StringIO()
    csv.writer(out, delimiter=separator, **dialect).writerows(row([*map(cell, cells)]) for cells in rows)
    return out.getvalue()


def decimal_comma(cell):
    return cell.replace(".", ",") if re.fullmatch(r"\d+\.\d+", cell) else cell


def trimmed(row):
    return row if not row or row[-1] else trimmed(row[:-1])


def dates(template):
    def respell(cell):
        return re.sub(r"^2026[-/]03[-/](\d\d)(T| |$)", lambda m: f"{template.format(m[1])} ", cell).strip()

    return lambda text: resave(text, cell=respell)


ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "mac roman": lambda text: text.encode("mac-roman"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
}
RESAVES = {
    **ENCODINGS,
    "semicolons and decimal commas": lambda text: resave(text, ";", decimal_comma),
    "quoted decimal commas": lambda text: resave(text, ",", decimal_comma),
    "tabs": lambda text: resave(text, "\t"),
    "all quoted": lambda text: resave(text, quoting=csv.QUOTE_ALL),
    "as one column": lambda text: "".join(
        '"' + line.replace('"', '""') + '"\n' for line in text.splitlines()
    ),
    "upper case": str.upper,
    "lower case": str.lower,
    "title rows": lambda text: "sep=,\nMy data, March\n\n" + text,
    "empty rows": lambda text: resave(text).replace("\r\n", "\n,,\n\n"),
    "short rows": lambda text: resave(text, row=trimmed),
    "padded rows": lambda text: resave(text, row=lambda row: row + [""] * (45 - len(row))),
    "saved by R": lambda text: resave(text, cell=lambda cell: cell or "NA"),
    "spaces": lambda text: resave(text, cell=lambda cell: f" {cell}\u00a0"),
    "direction marks": lambda text: resave(text, cell=lambda cell: f"\u202a{cell}\u202c"),
    "a stray null": lambda text: text.replace("SN7654321", "SN\0", 1),
    "day first": dates("{}/03/2026"),
    "month first": dates("3/{}/26"),
    "dots": dates("{}.03.26"),
    "month's name": dates("{}-Mar-2026"),
}


@pytest.mark.parametrize("way", RESAVES)
def test_tables(tmp_path, way):
    for path in TABLES:
        assert imported(save(tmp_path, RESAVES[way](path.read_text()))).history == imported(path).history, (
            path
        )


@pytest.mark.parametrize("way", ENCODINGS)
def test_json(tmp_path, way):
    for path in JSON:
        assert imported(save(tmp_path, ENCODINGS[way](path.read_text()))).history == imported(path).history


@pytest.mark.parametrize("path", [TABLES[0], EXPORTS / "clarity.csv", EXPORTS / "libreview.csv"])
def test_columns_in_another_order(tmp_path, path):
    text = resave(path.read_text(), row=lambda row: (row + [""] * (20 - len(row)))[::-1])
    assert imported(save(tmp_path, text)).history == imported(path).history


@settings(max_examples=400)
@given(
    st.sampled_from(TABLES + JSON),
    st.floats(0, 1),
    st.integers(0, 40),
    st.sampled_from(["", ",", ";", '"', "\n", "-", "9" * 30, "1e308", "{", "]", "null", "é", ":", "\0"]),
)
def test_damage_gives_a_history_or_a_message_and_never_a_name(tmp_path_factory, path, where, length, junk):
    text = path.read_text()
    start = int(where * len(text))
    damaged = save(tmp_path_factory.getbasetemp(), text[:start] + junk + text[start + length :], "damaged")
    try:
        said = str(summarise(imported(damaged)))
    except BadInput as error:
        said = str(error).replace(str(damaged), "FILE")
        assert "FILE" in said
    assert not any(secret in said for secret in SECRETS)
