"""The memory of states and of Laplace fits."""

import numpy as np

from pymc_sdemem.kernels.layout import Noise
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.laplace import evaluate_share, improve_share
from pymc_sdemem.moves.newton import make_stencil
from pymc_sdemem.moves.state import Desk, Group, Laplace, Prior, State
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.native.threads import ThreadPool
from pymc_sdemem.steps import plans
from pymc_sdemem.steps.groups import make_fit
from pymc_sdemem.tracing.unrolled import Evaluation

#: With more effects a subject than this, a Laplace fit's stencil is too large to pay.
MOST_FITTED_EFFECTS = 12
#: The paper's L-ODE covariance is this share of the prior's variances.
PRIOR_SHARE = 0.5
#: See `Laplace.tolerance`. The paper's importance densities take a fixed number of steps instead.
TOLERANCE = 0.07
#: A thread pays only for the priors and Newton steps of this many units.
UNITS_PER_THREAD = 100


def can_fit(group: Group) -> bool:
    """Tell whether a group's effects can have a Laplace fit."""
    return 0 < group.index.shape[1] <= MOST_FITTED_EFFECTS


def make_prior(target: Target) -> Prior:
    """Set up the evaluation of the prior, for one thread."""
    evaluation = Evaluation(position=np.zeros(len(target.owned)), values=np.zeros(target.outputs))
    unrolled, function = target.addresses
    return Prior(
        unrolled=unrolled,
        function=function,
        evaluation=evaluation,
        term_unit=target.structure.term_unit,
    )


def make_state(target: Target, width: int = 0, draws: int = 0, integrated: int = 0) -> State:
    """Make a state for that many fitted effects, draws and integrated effects a unit."""
    units = len(target.subjects)
    return State(
        position=np.zeros(len(target.owned)),
        params=np.zeros(len(target.param_unit)),
        fit=make_fit(units, width),
        uniforms=np.zeros((units, draws, integrated)),
        **{name: np.zeros(units) for name in ("unit_logp", "loglik", "key", "side", "chosen")},
    )


def make_laplace(
    target: Target, group: Group, surrogate: str, iterations: int, noise: Noise, pool: ThreadPool
) -> Laplace:
    """Set up a Laplace fit that starts from the group's anchor, and with no iterations is that."""
    (units, width), iterations = group.index.shape, iterations * can_fit(group)
    stencil = make_stencil(width if iterations else 0)
    filters = plans.surrogate_filters(target, surrogate if iterations else "none", len(stencil))
    threads = max(1, min(pool.threads, len(stencil), units // UNITS_PER_THREAD))
    desks = [
        Desk(
            prior=make_prior(target),
            probe=make_state(target),
            step=_apart(width),
            precision=_apart(width, width),
        )
        for _ in range(threads)
    ]
    laplace = Laplace(
        group=group,
        iterations=iterations,
        tolerance=TOLERANCE * (surrogate in plans.KALMAN_SURROGATES),
        surrogate=plans.make_bank(target, filters, len(stencil), noise, pool),
        prior_share=PRIOR_SHARE * (surrogate == "ode" and iterations > 0),
        stencil=stencil,
        pool=pool,
        evaluate_share=address_of(evaluate_share),
        improve_share=address_of(improve_share),
        desks=desks,
        position=np.zeros(len(target.owned)),
        fit=make_fit(units, width),
        prior=np.zeros((len(stencil), units)),
        best=np.zeros(units),
        radius=np.zeros(units),
        last_centre=np.zeros((units, width)),
    )
    laplace.own_address = laplace.address
    return laplace


def _apart(*shape: int) -> np.ndarray:
    """Allocate zeros that share no cache line with another thread's."""
    return np.zeros(np.prod(shape) + 32)[16:-16].reshape(shape)
