import pytest

from bolusd.hil.benchmark.figures import Figure, Series, Target


def figure(ours, theirs, target):
    return Figure("Work", Series("CPU", "ms", ours), theirs and Series("peer", "ms", theirs), target)


def test_the_ratio_is_the_median_of_the_pairs_and_not_of_the_medians():
    ratio = figure([1, 4, 30], [1, 1, 10], Target(4)).ratio
    assert (ratio.median, ratio.values) == (3, [1, 4, 3])


@pytest.mark.parametrize(
    ("ours", "theirs", "target", "verdict"),
    [
        ([2], [1], Target(4, 2), "aim reached"),
        ([4], [1], Target(4, 2), "reached"),
        ([4.01], [1], Target(4, 2), "missed"),
        ([1], [2000], Target(1000, 2000, at_least=True), "aim reached"),
        ([1], [1000], Target(1000, 2000, at_least=True), "reached"),
        ([1000], [1], Target(1000, at_least=True), "missed"),
        ([1], [0], Target(12), "missed"),
        ([61], None, Target(60), "missed"),
        ([float("nan")], None, Target(60), "missed"),
        ([1], None, None, None),
    ],
)
def test_verdicts(ours, theirs, target, verdict):
    assert figure(ours, theirs, target).verdict == verdict


def test_the_text_gives_the_median_the_spread_and_a_loud_miss():
    assert [
        " ".join(line.split()) for line in str(figure([5, 600, 7.123], [1, 1, 1], Target(4, 2))).splitlines()
    ] == [
        "Work",
        "CPU 7.12 ms (5 to 600, n = 3)",
        "peer 1 ms (1 to 1, n = 3)",
        "ratio 7.12 x (5 to 600, n = 3)",
        "MISSED at most 4, aim 2",
    ]


def test_a_time_without_its_peer_is_not_judged_as_a_ratio():
    alone = Figure("Work", Series("CPU", "ms", [500]), target=Target(100, at_least=True), absent="no peer")
    assert alone.verdict == "not measured"
    assert str(alone).endswith("no peer")
