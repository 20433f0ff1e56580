"""Read and check a frame's doses."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pymc_sdemem.data.columns import Columns
from pymc_sdemem.data.limits import MAX_COMPARTMENT


class Doses(NamedTuple):
    """What each row of a frame gives.

    Attributes
    ----------
    amount
        Zero in a row without a dose.
    rate
        Zero unless the row starts an infusion.
    state
        The 0-based state that receives the dose; -1 in a row without one.
    end
        When the row's infusion stops; NaN unless it starts one.
    """

    amount: np.ndarray
    rate: np.ndarray
    state: np.ndarray
    end: np.ndarray


def read_doses(
    columns: Columns,
    time: np.ndarray,
    dose: Hashable | None,
    rate: Hashable | None,
    compartment: Hashable | None,
) -> Doses:
    """Read the dose, rate and compartment columns, each of which may be absent."""
    if dose is None and (rate is not None or compartment is not None):
        raise ValueError("rate= and compartment= describe doses, so they need dose= too.")

    def read(name: Hashable | None, role: str, default: float) -> np.ndarray:
        if name is None:
            return np.full(len(time), default)
        return np.nan_to_num(columns.numbers(name, role), nan=default)

    amounts, rates = read(dose, "dose", 0.0), read(rate, "rate", 0.0)
    number = read(compartment, "compartment", 1.0)
    dosed, infused = amounts > 0, rates > 0
    columns.refuse(amounts < 0, dose, "A dose cannot be negative.")
    columns.refuse(rates < 0, rate, "A rate cannot be negative; 0 or no value means a bolus.")
    columns.refuse(
        infused & ~dosed,
        rate,
        "That row has no dose. Give a rate only where an infusion starts, with its total amount "
        "as the dose.",
    )
    columns.refuse(
        dosed & ((number < 1) | (number > MAX_COMPARTMENT) | (number % 1 != 0)),
        compartment,
        f"A dose's compartment is a whole number from 1 (the first state) to {MAX_COMPARTMENT}.",
    )
    with np.errstate(over="ignore"):
        end = time + amounts / np.where(infused, rates, np.nan)
    columns.refuse(np.isinf(end), rate, "At that rate the infusion never ends.")
    columns.refuse(end <= time, rate, "At that rate the infusion takes no time; use 0 for a bolus.")
    return Doses(amounts, rates, np.where(dosed, number - 1, -1).astype(np.int64), end)
