"""A dosing function of your own: the habitual dose, with 10% more or less as glucose rises or falls."""


def dose(meal):
    change_mg_dl = meal.glucose_mg_dl - meal.readings[-4:][0].mg_dl  # over the last 15 minutes
    factor = 1.1 if change_mg_dl > 15 else 0.9 if change_mg_dl < -15 else 1.0
    return factor * meal.habitual_u - meal.iob_u / 2
