"""A meal's account, as the page shows and changes it."""

import pytest


def dose(site, carbs_g="50"):
    site.post("meal", carbs_g=carbs_g)
    site.press("Give ")
    site.wait(20, step_min=5)


def meals(site):
    return [(m["time"][11:16], m["carbs_g"], m["had_u"]) for m in site.on_loop(site.rig.status)["meals"]]


def test_a_proposal_shows_the_habitual_dose_and_can_be_lowered_but_not_raised(site):
    assert "5 U · habitual dose 5 U" in site.post("meal", carbs_g="50")
    for typed, cause in (("5,5", "can only be lowered"), ("", "type the lower dose"), ("x", "not an amount")):
        text = site.press("Give that", dose_u=typed)
        assert text.count("Nothing was done") == 1 and cause in text and "data-bad-input" in site.page()
    assert "3 U was sent to the pump" in site.press("Give that", dose_u="3")
    site.wait(20, step_min=5)
    assert "50 g has had 3 U Dose lowered" in site.text()
    assert site.rig.commanded_u() == [3]


def test_an_empty_change_does_not_ask_for_the_rest_of_a_lowered_dose(site):
    site.post("meal", carbs_g="50")
    site.press("Give that", dose_u="3")
    site.wait(20, step_min=5)
    assert "Nothing was done: type the new grams" in site.press("Change the meal")
    assert "Give 2 U" in site.press("Ask for the rest")


def test_a_blocked_proposal_has_no_button_that_gives_it(site):
    site.post("meal", carbs_g="50")
    assert "Proposed dose, which cannot be given now" in site.post("pause")
    assert "/confirm" not in site.page()
    assert "Give 5 U" in site.post("resume")


def test_a_meal_is_changed_and_gets_only_the_difference(site):
    dose(site)
    text = site.press("Change the meal", carbs_g="80")
    assert "Changed: it is now the meal of 80 g at 12:00" in text and "It has had 5 U" in text
    site.press("Give 3 U")
    assert site.rig.commanded_u() == [5, 3]


def test_a_meal_that_was_not_eaten_says_what_makes_up_for_it(site):
    dose(site)
    text = site.press("Not eaten")
    assert "The meal at 12:00 is marked as not eaten" in text and "has had 5 U Not eaten" in text
    assert "About 50 g of carbohydrate would make up for the insulin that meal at 12:00" in text
    assert "▲ 50 g" not in text


def test_a_meal_is_dated_earlier_once_however_often_the_button_is_pressed(site):
    site.wait(10, step_min=5)
    site.post("meal", carbs_g="50", ago_min="5")
    assert meals(site) == [("12:05", 50, 0)]
    form = site.form("revise")
    for _ in range(2):
        assert "Changed: it is now the meal of 50 g at 11:50" in site.post("revise", form)
    assert "from 0 to 240 minutes ago" in site.press("Change the meal", ago_min="241")
    site.press("Change the meal", ago_min="40")
    assert meals(site) == [("11:30", 50, 0)]


@pytest.mark.parametrize(("ticked", "count"), [({}, 1), ({"another": "on"}, 2)])
def test_like_grams_are_the_same_food_unless_ticked(site, ticked, count):
    site.post("meal", carbs_g="50")
    site.wait(10, step_min=5)
    text = site.post("meal", carbs_g="50", **ticked)
    assert len(meals(site)) == count
    assert ("announce it again with “This is more food”" in text) == (count == 1)


def test_an_id_that_came_again_has_controls_only_at_its_new_meal(site):
    for carbs_g in (30, 70):
        site.wait(250, step_min=10)
        site.on_loop(site.rig.meal, carbs_g, "lunch")
    newer, _, older = site.text().partition("Meals of the last day")[2].partition("30 g")
    assert "70 g" in newer and "Change the meal" in newer and "Change the meal" not in older


def test_a_part_delivered_dose_shows_what_was_delivered_everywhere(site):
    site.rig.pump.occlude_after(2000)
    site.post("meal", carbs_g="50")
    form = site.form("confirm")
    site.post("confirm", form)
    site.wait(5)
    text = site.post("confirm", form)
    for words in ("The pump gave only 2 of 5 U", "Partly delivered 2 of 5 U", "has had 2 U", "▼ 2 U"):
        assert words in text
    assert "`" not in text
    assert "No more insulin is offered" in site.press("Give no more")
    assert "short of insulin" not in site.text().partition("Decisions of")[0]
    assert "has had 2 U, and got no more" in site.press("Ask for the rest")  # the pump is still in alarm


def test_an_uncovered_meal_shows_and_can_be_withdrawn(site):
    site.wait(5, mg_dl=60)
    assert "The meal at 12:05 (50 g) got no insulin" in site.post("meal", carbs_g="50")
    assert "A meal is short of insulin" not in site.press("Give no more")


def test_an_entry_is_logged_with_its_time_and_retracted(site):
    text = site.post("log", insulin_u="20", carbs_g="15", ago_min="10")
    assert "Logged: 20 U, 15 g at 11:50" in text and "undo it with “Retract”" in text
    form = site.form("retract")
    text = site.post("retract", form)
    assert "Retracted: 20 U, 15 g at 11:50" in text and "Insulin on board 0.0 U" in text
    assert "/retract" not in site.page()
    assert "has already been retracted" in site.post("retract", form)
