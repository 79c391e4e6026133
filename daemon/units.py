"""Glucose in the unit that a person reads. Everywhere else it is mg/dL."""

MG_DL, MMOL_L = UNITS = ("mg/dL", "mmol/L")
MG_DL_PER_MMOL_L = 18.016


def glucose_text(mg_dl: float, unit: str = MG_DL) -> str:
    return f"{glucose_number(mg_dl, unit)} {unit}"


def glucose_number(mg_dl: float, unit: str) -> str:
    return f"{mg_dl / MG_DL_PER_MMOL_L:z.1f}" if unit == MMOL_L else f"{mg_dl:z.0f}"
