"""Moving the effects so that the filters' parameters stay as they were.

In a model that is written non-centred, a subject's parameter is ``mean + scale * z``. Where its
data pin that down, ``z`` must follow a curve as the mean and the scale move. This finds the curve
by Newton's method, whatever the formula, and so gives such a model the moves of the centred form
(Yu and Meng, 2011).

Each effect *holds* one of its unit's parameters, or else stays put. The map is a bijection only
where Newton's method finds the way back too, so any other proposal is rejected.
"""

import math

import numpy as np

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.groups import Group, spread_of
from pymc_sdemem.moves.prior import Prior, evaluate_prior
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import copy_into, helper, routine
from pymc_sdemem.native.structs import Floats3, Ints, Struct

#: The step of a central difference, and a distance that counts as none. Each is a share of the
#: effect's spread in warm-up, so that its units and its origin do not matter.
DIFFERENCE, SAME = 3e-4, 1e-7
#: A slope that elimination cuts to this share of itself is rounding, and counts as zero. A
#: parameter must also change by more than this share over its effects' spreads.
CANCELLED = 1e-6
MOST_STEPS = 12


class Centring(Struct):
    """The settings and the scratch of `hold_parameters`."""

    prior: Prior
    effects: Group
    held: Ints  # see `Structure`
    probe: State
    returned: State
    system: Floats3  # (unit, parameter, effect), and in the last column what the parameter lacks

    def __init__(self, target: Target, effects: Group) -> None:
        super().__init__(prior=Prior(target), effects=effects, held=target.structure.held)
        self.probe, self.returned = State(target), State(target)
        self.system = np.zeros((len(effects.count), effects.width, effects.width + 1))


@helper
def _is_resolved(centring: Centring, unit: int, row: int, value: float) -> bool:
    """Tell whether a parameter's rounding is far too small to hide a change of `SAME`.

    If it is not, the way back can be found from one end of a move and not from the other.
    """
    reach = 0.0
    for i in range(centring.effects.count[unit]):
        reach += abs(centring.system[unit, row, i]) * spread_of(centring.effects, unit, i)
    return reach > CANCELLED * abs(value)


@routine
def _linearise(centring: Centring, state: State, goal: State) -> bool:
    """Fill `Centring.system` at a state, or fail. All units step at once."""
    index, count, held = centring.effects.index, centring.effects.count, centring.held
    system, probe, width = centring.system, centring.probe, centring.effects.index.shape[1]
    for trial in range(2 * width + 1):
        column, side = trial // 2, 1.0 - 2.0 * (trial % 2)
        copy_into(probe.position, state.position)
        for unit in range(len(count)):
            if column < count[unit]:
                step = DIFFERENCE * spread_of(centring.effects, unit, column)
                probe.position[index[unit, column]] += side * step
        evaluate_prior(centring.prior, probe)
        if probe.shared_logp == -math.inf:
            return False
        for unit in range(len(count)):
            for i in range(count[unit]):
                parameter = held[index[unit, i]]
                if parameter < 0:
                    system[unit, i, column] = 1.0 if i == column else 0.0
                elif column == width:
                    if not _is_resolved(centring, unit, i, probe.params[parameter]):
                        return False
                    system[unit, i, column] = goal.params[parameter] - probe.params[parameter]
                elif side > 0.0:
                    system[unit, i, column] = probe.params[parameter]
                elif column < count[unit]:
                    step = DIFFERENCE * spread_of(centring.effects, unit, column)
                    rise = system[unit, i, column] - probe.params[parameter]
                    system[unit, i, column] = rise / (2.0 * step)
    return True


@helper
def _eliminate(system: np.ndarray, count: int) -> float:
    """Make the first columns the identity, and return the log of their determinant's size."""
    log_volume = 0.0
    for i in range(count):
        best = i
        for row in range(i + 1, count):
            best = row if abs(system[row, i]) > abs(system[best, i]) else best
        pivot = system[best, i]
        log_volume += math.log(abs(pivot))
        for j in range(system.shape[1]):
            entry, system[best, j] = system[best, j], system[i, j]
            system[i, j] = entry / pivot
        for row in range(count):
            share = system[row, i] if row != i else 0.0
            for j in range(system.shape[1]):
                left = system[row, j] - share * system[i, j]
                system[row, j] = 0.0 if abs(left) < CANCELLED * abs(system[row, j]) else left
    return log_volume


@routine
def _solve(centring: Centring, state: State, goal: State) -> float:
    """Move a state's effects to the goal's parameters. Return their log Jacobian there, or NaN."""
    index, count, position = centring.effects.index, centring.effects.count, state.position
    for _ in range(MOST_STEPS):
        if not _linearise(centring, state, goal):
            break
        log_volume, is_last = 0.0, True
        for unit in range(len(count)):
            log_volume += _eliminate(centring.system[unit], count[unit])
            for i in range(count[unit]):
                at, step = index[unit, i], centring.system[unit, i, index.shape[1]]
                is_last &= abs(step) < SAME * spread_of(centring.effects, unit, i)
                position[at] += step
        if is_last or not abs(log_volume) < math.inf:
            return log_volume if is_last else math.nan
    return math.nan


@routine
def hold_parameters(centring: Centring, state: State, proposed: State) -> float:
    """Move the effects of a copy of `state` whose shared coordinates have moved.

    Returns the log of the map's Jacobian, or minus infinity to reject the proposal.
    """
    index, count, returned = centring.effects.index, centring.effects.count, centring.returned
    there = _solve(centring, proposed, state)
    if not abs(there) < math.inf:
        return -math.inf
    copy_into(returned.position, state.position)
    for unit in range(len(count)):
        for i in range(count[unit]):
            returned.position[index[unit, i]] = proposed.position[index[unit, i]]
    here = _solve(centring, returned, state)
    for unit in range(len(count)):
        for i in range(count[unit]):
            miss = returned.position[index[unit, i]] - state.position[index[unit, i]]
            if not abs(miss) < SAME * spread_of(centring.effects, unit, i):
                return -math.inf
    return here - there if abs(here) < math.inf else -math.inf
