"""The subject move: every unit proposes effects and noise, and is accepted on its own.

Given the shared coordinates the units are independent, so this is one pseudo-marginal
Metropolis-Hastings step for each, and they share a run of the filters.
"""

import numpy as np

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import WALK, Block, draw_tries
from pymc_sdemem.moves.estimator import Estimator, estimate
from pymc_sdemem.moves.groups import Fit, place, standardise
from pymc_sdemem.moves.laplace import Laplace, ensure_fit, fit_effects
from pymc_sdemem.moves.noise import Correlation, propose_noise
from pymc_sdemem.moves.proposals import StepSizes, choose_step_size, note_try, propose_row
from pymc_sdemem.moves.random import Stream, normal, uniform
from pymc_sdemem.moves.state import Selection, State, copy_state, copy_units
from pymc_sdemem.moves.tallies import acceptance_probability
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Floats, Ints, Struct


class SubjectMove(Struct):
    """The settings and the scratch of `update_subjects`."""

    estimator: Estimator
    laplace: Laplace  # of the effects' conditional posterior
    prior_laplace: Laplace  # of their prior
    steps: StepSizes
    scope: int  # see `Correlation`
    keep: float
    blocks: list[Block]  # of the kinds WALK and LEAP
    # Scratch.
    proposed: State
    accepted: Selection
    prior_fit: Fit
    y: Floats
    choice: Ints  # from here on, by unit
    log_ratio: Floats
    jump: Floats
    probability: Floats

    def __init__(
        self,
        target: Target,
        estimator: Estimator,
        laplace: Laplace,
        correlation: Correlation,
        *,
        steps: StepSizes,
        prior_laplace: Laplace,
        blocks: list[Block],
    ) -> None:
        units, width = laplace.group.index.shape
        super().__init__(
            estimator=estimator,
            laplace=laplace,
            scope=correlation.subject_scope,
            keep=correlation.keep,
            steps=steps,
            prior_laplace=prior_laplace,
            blocks=blocks,
            proposed=State(target, width, estimator.lattice.shape),
            accepted=Selection(target),
            prior_fit=Fit(units, width),
            y=np.zeros(width),
            **{name: np.zeros(units) for name in ("choice", "log_ratio", "jump", "probability")},
        )


@routine
def accept_each(move: SubjectMove, state: State, proposed: State, rng: Stream) -> None:
    """Accept or reject each unit, given its proposal's `log_ratio`. Write each `probability`."""
    log_ratio, probability = move.log_ratio, move.probability
    propose_noise(move.estimator, proposed, move.scope, move.keep, rng)
    estimate(move.estimator, proposed, rng)
    for unit in range(len(log_ratio)):
        total = log_ratio[unit] + proposed.unit_logp[unit] + proposed.loglik[unit]
        total -= state.unit_logp[unit] + state.loglik[unit]
        # This is zero, unless the prior failed as a whole.
        total += proposed.shared_logp - state.shared_logp
        probability[unit] = acceptance_probability(total, move.estimator.tallies.subject)
        move.accepted.includes[unit] = uniform(rng) < probability[unit]
    copy_units(state, proposed, move.accepted)


@routine
def step_subjects(move: SubjectMove, block: Block, state: State, rng: Stream) -> None:
    """Propose each unit's effects in the standard coordinates of their Laplace fit."""
    group, steps, proposed = move.laplace.group, move.steps, move.proposed
    log_ratio, jump, probability = move.log_ratio, move.jump, move.probability
    ensure_fit(move.laplace, state)
    copy_state(proposed, state)
    for unit in range(len(group.count)):
        choice = move.choice[unit] = choose_step_size(steps, unit, rng)
        size, form = steps.size[choice], steps.form[choice]
        log_ratio[unit], jump[unit] = propose_row(
            group, state.fit, unit, size, form, proposed.position, move.y, rng
        )
    accept_each(move, state, proposed, rng)
    for unit in range(len(group.count)):
        note_try(steps, unit, move.choice[unit], probability[unit] * jump[unit])
        if probability[unit] > 0.0:
            block.effect_jumps[unit] += probability[unit] * jump[unit]
    block.tries += 1.0


@routine
def leap_subjects(move: SubjectMove, state: State, rng: Stream) -> None:
    """Redraw one effect of each unit from the normal fit of its prior.

    Where the likelihood levels off, an effect has a peak and a long shoulder. No Laplace fit covers
    both, and this is how the chain crosses between them.
    """
    group, fit, proposed, y = move.laplace.group, move.prior_fit, move.proposed, move.y
    log_ratio = move.log_ratio
    fit_effects(move.prior_laplace, state, fit)
    copy_state(proposed, state)
    for unit in range(len(group.count)):
        log_ratio[unit] = 0.0
        if group.count[unit]:
            standardise(group, fit, unit, state.position, y)
            i, drawn = int(uniform(rng) * group.count[unit]), normal(rng)
            log_ratio[unit], y[i] = 0.5 * (drawn**2 - y[i] ** 2), drawn
            place(group, fit, unit, y, proposed.position)
    accept_each(move, state, proposed, rng)


@routine
def update_subjects(move: SubjectMove, state: State, rng: Stream) -> None:
    """Update each unit's effects and noise by steps and leaps, as often as their rates say."""
    for i in range(len(move.blocks)):
        for _ in range(draw_tries(move.blocks[i].rate, rng)):
            if move.blocks[i].kind == WALK:
                step_subjects(move, move.blocks[i], state, rng)
            else:
                leap_subjects(move, state, rng)
