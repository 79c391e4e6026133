from bolusd.hil.benchmark.imports import import_growth


def test_each_source_is_imported_whole_and_measured_at_each_size():
    results = import_growth(days=(1, 4))
    assert set(results) == {"clarity", "nightscout"}
    for figures in results.values():
        assert figures["days"] == [1, 4]
        assert 3.5 < figures["file_mib"][1] / figures["file_mib"][0] < 4.5
        assert min(figures["cpu_s"]) > 0
        assert len(figures["peak_mib"]) == 2
