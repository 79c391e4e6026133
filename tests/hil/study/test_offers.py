from bolusd.hil.study.trials import Plan, run_study


def test_with_too_strong_a_basal_the_offer_for_a_refused_meal_adds_no_time_very_low():
    runs, _ = run_study(Plan((0, 1), ["response"], ["b-110"], "uva-padova", ["child#004"]))
    for run in runs["b-110", "response", "child#004"]:
        assert run.counts["refusals"]
        without = run.metrics_without_second_offer or run.metrics
        assert run.metrics["under_54_pct"] <= without["under_54_pct"]
