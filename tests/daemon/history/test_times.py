from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.clocks.dates import parse_times
from bolusd.daemon.history.history_file import local_time
from tests.daemon.history.support import EXPORTS, at, events, glooko_cgm, imported, save

AUTUMN_S = at("2026-10-24T23:00Z")  # 01:00 in Paris, where 02:00 to 03:00 then comes twice


def parse(*cells, order=None):
    return [time.isoformat()[:16] for time in parse_times(cells, range(2, len(cells) + 2), "f.csv", order)]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["03/04/2026 8:00", "03/05/2026 8:00"], "2026-03-04T08:00"),
        (["03/04/2026 8:00", "04/04/2026 8:00"], "2026-04-03T08:00"),
        (["03/04/2026 8:00", "03/25/2026 8:00"], "2026-03-04T08:00"),
        (["26-03-04 8:00", "26-03-05 8:00"], "2026-03-04T08:00"),
        (["01.03.2026 08:00", "01.04.2026 08:00"], "2026-03-01T08:00"),
        (["03.04.2026 08.30"], "2026-04-03T08:30"),
        (["2026-04-03 08.30"], "2026-04-03T08:30"),
        (["4/4/26 12:05 a. m."], "2026-04-04T00:05"),
        (["4/4/26 12:05\u202fPM"], "2026-04-04T12:05"),
        (["Friday, April 3, 2026 1:05:09 PM"], "2026-04-03T13:05"),
    ],
)
def test_the_order_of_day_and_month_is_settled_by_the_whole_file(cells, first):
    assert parse(*cells)[0] == first


def test_a_date_that_reads_both_ways_needs_the_flag():
    with pytest.raises(BadInput, match=r"f.csv, line 2: .*--date-order dmy or --date-order mdy"):
        parse("03/04/2026 8:00", "03/09/2026 8:00")
    assert parse("03/04/2026 8:00", order="dmy") == ["2026-04-03T08:00"]
    assert parse("03/04/2026 8:00", order="mdy") == ["2026-03-04T08:00"]


def test_scattered_days_that_meet_by_chance_settle_nothing():
    with pytest.raises(BadInput, match="--date-order"):
        parse(*(f"{day}/2026 8:00" for day in ("01/02", "01/03", "07/09", "11/12")))


def test_mixed_orders_are_refused():
    with pytest.raises(BadInput, match=r"line 3: .*order of day and month"):
        parse("25/03/2026 8:00", "03/26/2026 8:00")


@pytest.mark.parametrize("days", [["03/04"], ["03/04", "03/05"], ["03/04"] * 60])
def test_another_file_of_the_export_settles_the_order(tmp_path, days):
    glooko_cgm(tmp_path, [(f"{day}/2026 08:00", 100) for day in days], name="1.csv")
    glooko_cgm(tmp_path, [("13/04/2026 08:00", 100)], name="2.csv")
    assert imported(tmp_path).history.readings[0].time_s == at("2026-04-03T08:00+02:00")


def test_a_wall_clock_needs_a_zone_that_exists():
    with pytest.raises(BadInput, match=r"clarity.csv, line 6: .*--timezone"):
        imported(EXPORTS / "clarity.csv", zone=None)
    for zone in ("Paris", "Europe", "../../etc/passwd"):
        with pytest.raises(BadInput, match="not a known zone"):
            imported(EXPORTS / "clarity.csv", zone=zone)
    histories = [imported(EXPORTS / "clarity.csv", zone=zone).history for zone in ("europe/paris", "+01:00")]
    assert histories[0] == histories[1]
    assert histories[0].readings[0].time_s == at("2026-03-14T06:55Z")


@pytest.mark.parametrize("period_s", [300, 900])
@pytest.mark.parametrize("slope", [1, -1])
@pytest.mark.parametrize("arrange", [list, reversed, sorted, lambda rows: sorted(rows, reverse=True)])
def test_the_repeated_hour_is_untangled_in_any_order_of_rows(tmp_path, period_s, slope, arrange):
    truth = [(AUTUMN_S + step * period_s, 150 + slope * step) for step in range(4 * 3600 // period_s)]
    rows = [(f"{datetime.fromtimestamp(t, ZoneInfo('Europe/Paris')):%F %R}", value) for t, value in truth]
    result = imported(glooko_cgm(tmp_path, arrange(rows)))
    assert [(reading.time_s, reading.mg_dl) for reading in result.history.readings] == truth
    assert [count for note, count in result.notes.items() if "autumn" in note] == [7200 // period_s]
    assert result.history.utc_offsets == ((AUTUMN_S, 7200), (AUTUMN_S + 7200, 3600))


def test_doses_in_the_repeated_and_the_missing_hour_are_kept(tmp_path):
    times = ["03-29 02:30", "10-25 01:00", "10-25 02:40", "10-25 02:10", "10-25 04:00"]
    rows = "".join(f"2026-{time},Normal,2\n" for time in times)
    result = imported(save(tmp_path, f"Timestamp,Insulin Type,Insulin Delivered (U)\n{rows}"))
    placed = [local_time(result.history, dose.time_s)[11:] for dose in result.history.boluses]
    assert placed == [
        "03:30:00+02:00",
        "01:00:00+02:00",
        "02:40:00+02:00",
        "02:10:00+01:00",
        "04:00:00+01:00",
    ]
    assert any("spring" in note for note in result.notes)


def test_an_uploader_that_writes_offset_zero_does_not_move_local_time(tmp_path):
    first = {"created_at": "2026-03-14T07:00:00Z", "utcOffset": 600, "carbs": 10}
    second = {"created_at": "2026-03-14T08:00:00Z", "utcOffset": 0, "carbs": 20}
    assert events(save(tmp_path, [first, second]), zone=None) == {"carbs": "17:00=10 18:00=20"}


@pytest.mark.parametrize(("zone", "jumps"), [("Europe/Paris", False), ("Asia/Tokyo", True)])
def test_claritys_transmitter_shows_a_change_of_clock_that_the_zone_does_not_explain(tmp_path, zone, jumps):
    rows = ["Timestamp,Event Type,Glucose Value (mg/dL),Transmitter Time"]
    for since_s in range(0, 8 * 3600, 300):
        time = datetime.fromtimestamp(AUTUMN_S + since_s, ZoneInfo("Europe/Paris"))
        rows.append(
            f"{time:%FT%T},EGV,100,{since_s + (900_000 if since_s < 6 * 3600 else 0)}"
        )  # then a new one
    notes = imported(save(tmp_path, "\n".join(rows)), zone=zone).notes
    assert any("clock jumps" in note for note in notes) == jumps
