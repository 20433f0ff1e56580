"""The memory of a chain."""

from pymc_sdemem.kernels.layout import Filter, Noise
from pymc_sdemem.native.routines import copy_into, routine
from pymc_sdemem.native.structs import Floats, Floats2, Floats3, Ints, Ints2, Struct
from pymc_sdemem.native.threads import ThreadPool
from pymc_sdemem.tracing.unrolled import Evaluation

#: Whose noise a move proposes to change.
NO_UNIT, ONE_UNIT, EVERY_UNIT = range(3)
#: How a block of shared coordinates moves: alone; carrying the effects along by their Laplace fit,
#: or by their prior; perturbing them as well; or by its gradient, without the filter.
PLAIN, CARRYING, NON_CENTRED, JOINT, LANGEVIN = range(5)
#: A step contracts towards the centre, is a random walk, or changes one coordinate.
CONTRACTION, WALK, ONE_AXIS = range(3)
#: The rows of `Chain.acceptance`.
SUBJECT_MOVES, SHARED_MOVES, HYPER_MOVES = range(3)


class Bank(Struct):
    """One filter for each likelihood, and their results added up by unit."""

    filters: list[Filter]
    loglik: Floats2  # (replicate, unit)
    failed: int


class Fit(Struct):
    """For each row of a `Group`, the map ``centre + factor @ y`` from *standard* coordinates."""

    centre: Floats2
    factor: Floats3  # lower triangular


class Group(Struct):
    """Coordinates that move together: a row for each unit, or one row of shared coordinates."""

    index: Ints2  # into the position; a row has `count` entries
    count: Ints
    anchor: Fit  # learnt in warm-up, and then frozen
    size: Floats  # the ladder of step sizes
    shape: Ints  # of each rung's step
    weight: Floats2  # (row, rung): the probabilities of the rungs
    tries: Floats2  # from here on, what warm-up learns from
    gain: Floats2  # expected squared jumps
    jumps: Floats  # the same, by coordinate of the first row
    is_robust: bool  # weigh the moments as in the fit of a t, so that excursions count less
    mass: Floats  # the sum of those weights
    sums: Floats2  # of deviations from the anchor's centre
    products: Floats3


class Mixture(Struct):
    """A mixture of t distributions over a block; see `mixture`."""

    parts: Group  # a row for each component
    share: Floats  # all zero where warm-up has learnt none
    odds: Floats  # scratch: each component's probability, given a point


class Block(Struct):
    """A move of shared coordinates."""

    group: Group
    mixture: Mixture
    kind: int
    rate: float  # tries per sweep


class State(Struct):
    """A point of the extended space, and its log density in parts."""

    position: Floats
    params: Floats  # every filter's parameters, raveled
    shared_logp: float
    unit_logp: Floats
    loglik: Floats
    fit: Fit
    is_fitted: bool
    key: Ints
    side: Ints  # of the stored noise
    uniforms: Floats3  # (unit, draw, effect), for IAPM
    chosen: Ints  # the draw that is in `position`


class Prior(Struct):
    """The compiled map from a position to the prior's terms and the filters' parameters."""

    unrolled: int  # see `Target.addresses`
    function: int
    evaluation: Evaluation
    term_unit: Ints


class Desk(Struct):
    """One thread's scratch for a Laplace fit."""

    prior: Prior
    probe: State
    step: Floats
    precision: Floats2


class Laplace(Struct):
    """How to approximate each unit's effects given everything else; see `laplace`."""

    group: Group
    iterations: int  # at most
    tolerance: float  # a unit's fit is settled by a step that changes it less than this
    surrogate: Bank  # with no filters, the prior alone is approximated
    prior_share: float  # if positive, variances are this share of the prior's
    stencil: Floats2  # (point, effect)
    regions: Mixture  # of the shared coordinates
    starts: list[Fit]  # for each region, or none
    pool: ThreadPool
    own_address: int
    evaluate_share: int  # addresses of the functions that the threads run
    improve_share: int
    desks: list[Desk]  # from here on, scratch
    position: Floats
    fit: Fit
    prior: Floats2  # (point, unit)
    best: Floats
    radius: Floats  # zero once the unit is settled
    last_centre: Floats2


class Importance(Struct):
    """IAPM's importance sampler."""

    laplace: Laplace
    fit: Fit
    tails: int
    lattice: Floats2  # (draw, effect); empty without RQMC
    normal_cdf: int  # addresses
    normal_quantile: int
    draws: Floats3  # (draw, unit, effect)
    log_weight: Floats2  # (unit, draw)


class Chain(Struct):
    """Everything that the moves read and write."""

    prior: Prior
    param_unit: Ints
    position_unit: Ints
    estimate: int  # address of the routine that gives a state its density
    sweep: int  # address
    bank: Bank
    path_bank: Bank  # particle Gibbs's conditional filters
    noise: Noise
    subject_scope: int
    shared_scope: int
    keep: float  # the Crank-Nicolson correlation

    effects: Laplace
    effects_prior: Laplace
    prior_fits: list[Fit]  # scratch
    moves_subjects: bool
    leap_rate: float  # tries per sweep
    importance: Importance
    blocks: list[Block]
    observation: Group  # shared coordinates that are updated given a path
    learning: list[Group]  # whose moments warm-up wants

    current: State
    proposed: State
    probe: State
    key: int
    counter: int
    acceptance: Floats2  # (kind of move, 2): the sum of probabilities, and their count
    failed: int
    standard: Floats2  # from here on, scratch
    rung: Ints
    log_ratio: Floats
    jump: Floats
    chance: Floats


@routine
def copy_state(target: State, source: State) -> None:
    """Make one state equal to another."""
    copy_into(target.position, source.position)
    copy_into(target.params, source.params)
    copy_into(target.unit_logp, source.unit_logp)
    copy_into(target.loglik, source.loglik)
    copy_into(target.fit.centre, source.fit.centre)
    copy_into(target.fit.factor, source.fit.factor)
    copy_into(target.key, source.key)
    copy_into(target.side, source.side)
    copy_into(target.uniforms, source.uniforms)
    copy_into(target.chosen, source.chosen)
    target.shared_logp, target.is_fitted = source.shared_logp, source.is_fitted
