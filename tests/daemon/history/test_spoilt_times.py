"""Times that each read well but are wrong, beside sound files that look like them."""

from datetime import datetime, timedelta

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import local_time
from tests.daemon.history.support import imported, save

LAYOUTS = {
    "clarity": ("Timestamp,Event Type,Glucose Value (mg/dL)", "{},EGV,100"),
    "libreview": ("Device Timestamp,Record Type,Historic Glucose mg/dL", "{},0,100"),
    "carelink": ("Date,Time,Sensor Glucose (mg/dL)", "{},100"),
    "glooko": ("Timestamp,CGM Glucose Value (mg/dl)", "{},100"),
    "tandem": ("EventDateTime,Description,Readings (mg/dL)", "{},EGV,100"),
}
DAY_FIRST, MONTH_FIRST, ISO = "%d-%m-%Y %H:%M", "%m-%d-%Y %H:%M", "%Y-%m-%d %H:%M"


def read(tmp_path, stamps, source="glooko", flags=()):
    header, row = LAYOUTS[source]
    cells = [stamp.replace(" ", ",", 1) if source == "carelink" else stamp for stamp in stamps]
    path = save(tmp_path, "\n".join([header, *(row.format(cell) for cell in cells)]))
    history = imported(path, zone="UTC", flags=flags).history
    return [datetime.fromisoformat(local_time(history, r.time_s)[:19]) for r in history.readings]


def series(start, count, hours=24):
    return [datetime.fromisoformat(start) + timedelta(hours=hours * step) for step in range(count)]


def half_converted(times, original, converted):
    return [
        f"{time.replace(month=time.day, day=time.month):{converted}}"
        if time.day <= 12
        else f"{time:{original}}"
        for time in times
    ]


@pytest.mark.parametrize("source", LAYOUTS)
@pytest.mark.parametrize(
    ("original", "converted"),
    [(DAY_FIRST, ISO), (MONTH_FIRST, ISO), (DAY_FIRST, "%d-%b-%y %H:%M"), (DAY_FIRST, "%d/%m/%y %H:%M")],
)
def test_half_converted_dates_are_refused_whatever_the_flag(tmp_path, source, original, converted):
    stamps = half_converted(series("2026-03-10 08:00", 6), original, converted)
    for flags in ([], ["--date-order", "dmy" if original == DAY_FIRST else "mdy"]):
        with pytest.raises(BadInput, match="line 2: day and month look swapped"):
            read(tmp_path, stamps, source, flags)


@pytest.mark.parametrize(
    ("times", "converted"),
    [
        (series("2026-03-12 08:00", 14), DAY_FIRST),
        (series("2026-03-04 08:00", 7), ISO),
        (series("2026-01-01 08:00", 365), DAY_FIRST),
        (series("2026-03-05 08:00", 8, hours=24 * 17), ISO),
    ],
    ids=["one day, spelt like the rest", "every day", "a whole year", "scattered days"],
)
def test_swapped_days_with_fewer_signs(tmp_path, times, converted):
    with pytest.raises(BadInput, match="look swapped"):
        read(tmp_path, half_converted(times, DAY_FIRST, converted))


@pytest.mark.parametrize("times", [series("2026-03-10 08:00", 6), series("2026-03-05 08:00", 5, 24 * 20)])
def test_a_conversion_that_put_the_digits_back_is_sound(tmp_path, times):
    assert read(tmp_path, half_converted(times, DAY_FIRST, "%m/%d/%y %H:%M")) == times


def test_two_spellings_that_change_on_the_13th_are_sound_if_the_days_follow(tmp_path):
    times = series("2026-03-10 08:00", 6)
    assert read(tmp_path, [f"{time:{ISO if time.day <= 12 else DAY_FIRST}}" for time in times]) == times


def test_monthly_rows_are_read_on_the_users_word(tmp_path):
    times = [datetime(2026, month, 1, 8) for month in range(1, 7)]
    stamps = [f"{time:{ISO}}" for time in times]
    with pytest.raises(BadInput, match="--date-order"):
        read(tmp_path, stamps)
    assert read(tmp_path, stamps, flags=["--date-order", "ymd"]) == times


@pytest.mark.parametrize("source", LAYOUTS)
@pytest.mark.parametrize("arrange", [list, reversed, sorted])
def test_twelve_hours_need_their_am_and_pm(tmp_path, source, arrange):
    times = series("2026-03-14 00:10", 48, hours=1)
    with pytest.raises(BadInput, match=r"line \d+: .*no AM or PM"):
        read(tmp_path, arrange([f"{time:%Y-%m-%d %I:%M}" for time in times]), source)
    assert read(tmp_path, arrange([f"{time:%Y-%m-%d %I:%M %p}" for time in times]), source) == times


@pytest.mark.parametrize("arrange", [list, reversed])
@pytest.mark.parametrize(
    "clocks",
    [
        ["14 11:55", "14 12:00", "14 1:00", "14 1:05"],
        ["14 8:00", "14 6:30", "15 8:10", "15 6:40"],
        ["14 8:00", "14 6:30", "15 8:10", "15 6:40", "16 6:40 PM"],
    ],
    ids=["past noon", "breakfast and dinner", "only some rows"],
)
def test_a_few_rows_show_a_folded_day_by_running_backwards(tmp_path, clocks, arrange):
    with pytest.raises(BadInput, match="no AM or PM"):
        read(tmp_path, arrange([f"2026-03-{clock}" for clock in clocks]))


@pytest.mark.parametrize("arrange", [list, reversed])
@pytest.mark.parametrize(
    "times",
    [
        series("2026-03-14 01:00", 12, hours=1),
        sorted(series("2026-03-14 07:30", 20) + series("2026-03-14 12:15", 20)),
    ],
)
def test_mornings_alone_are_sound(tmp_path, times, arrange):
    assert read(tmp_path, arrange([f"{time:{ISO}}" for time in times])) == times
