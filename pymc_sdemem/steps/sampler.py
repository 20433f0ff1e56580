"""A compiled chain, put together for a model, a step's options and a plan."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pymc_sdemem.kernels.factory import make_noise
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves import sweeps
from pymc_sdemem.moves.density import estimate_given_effects, evaluate_prior
from pymc_sdemem.moves.importance import estimate_over_effects, make_lattice, pin_effects
from pymc_sdemem.moves.laplace import fit_effects
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.state import (
    EVERY_UNIT,
    NO_UNIT,
    Bank,
    Block,
    Chain,
    Group,
    Importance,
    Laplace,
    State,
    copy_state,
)
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.native.scalar_math import special_function
from pymc_sdemem.native.threads import make_thread_pool
from pymc_sdemem.steps import plans
from pymc_sdemem.steps.fits import can_fit, make_laplace, make_prior, make_state
from pymc_sdemem.steps.groups import make_fit, make_group, make_mixture
from pymc_sdemem.steps.options import CORRELATIONS, Options
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.roles import assign_roles, by_unit
from pymc_sdemem.steps.tails import choose_tails

SWEEPS = {"MPM": sweeps.mixed_sweep, "ParticleGibbs": sweeps.gibbs_sweep}


class Sampler:
    """Owns a chain's memory in this process. Call `configure` before moving the chain."""

    plan: Plan

    def __init__(self, target: Target, options: Options, threads: int) -> None:
        self.target, self.options, self.pool = target, options, make_thread_pool(threads)
        roles = self.roles = assign_roles(target, options)
        self.effects = make_group(by_unit(target, roles.effects))
        self.kept = self.effects
        self.groups = {"effects": self.effects}
        if options.method == "IAPM":
            self.kept = make_group(by_unit(target, roles.effects & ~roles.integrated))
            self.integrated = make_group(by_unit(target, roles.integrated))
            self.groups = {"kept": self.kept, "integrated": self.integrated}
        blocks = [
            Block(group=make_group([at], kind), mixture=make_mixture(at), kind=kind, rate=1)
            for at, kind in roles.blocks
        ]
        self.groups["observation"] = make_group([np.flatnonzero(roles.given_path)])
        self.groups |= {f"block{i}": block.group for i, block in enumerate(blocks)}
        units = len(target.subjects)
        widest = max(group.index.shape[1] for group in (self.effects, *self.groups.values()))
        self.chain = Chain(
            prior=make_prior(target),
            param_unit=target.param_unit,
            position_unit=target.structure.unit,
            noise=make_noise(units),
            blocks=blocks,
            observation=self.groups["observation"],
            learning=list(self.groups.values()),
            current=make_state(target),
            probe=make_state(target),
            acceptance=np.zeros((3, 2)),
            standard=np.zeros((3, widest)),
            **{name: np.zeros(units) for name in ("rung", "log_ratio", "jump", "chance")},
        )
        #: The effects whose Laplace fit starts from `starts`, by the first block's regions.
        self.started = self.integrated if options.method == "IAPM" else self.effects
        self.regions = blocks[0].mixture if blocks else make_mixture(np.zeros(0))
        self.starts = [make_fit(*self.started.index.shape) for _ in self.regions.share]
        self.chain.effects_prior = self.make_laplace(self.effects, "none", 1)
        self.chain.prior_fits = [make_fit(*self.effects.index.shape) for _ in range(2)]

    @property
    def fitted(self) -> Group:
        """The effects to which the plan's Laplace fit applies."""
        return self.integrated if self.integrates(self.plan) else self.effects

    def integrates(self, plan: Plan) -> bool:
        """Tell whether a plan's estimates integrate over effects."""
        return self.options.method == "IAPM" and not plan.searching

    def _make_bank(self, filters: plans.Filters, rows: int) -> Bank:
        return plans.make_bank(self.target, filters, rows, self.chain.noise, self.pool)

    def make_laplace(self, group: Group, surrogate: str, iterations: int) -> Laplace:
        """Set up a Laplace fit; with no iterations it is the group's anchor."""
        laplace = make_laplace(
            self.target, group, surrogate, iterations, self.chain.noise, self.pool
        )
        if group is self.started and surrogate in plans.KALMAN_SURROGATES:
            laplace.regions, laplace.starts = self.regions, self.starts
        return laplace

    def refit_anchor(self, laplace: Laplace) -> None:
        """Move a group's anchor to its Laplace fit at the current position."""
        anchor = laplace.group.anchor
        fit = make_fit(*anchor.centre.shape)
        fit_effects(self.chain, laplace, self.chain.current, fit)
        anchor.centre[:], anchor.factor[:] = fit.centre, fit.factor
        self.chain.current.is_fitted = False

    def configure(self, plan: Plan) -> None:
        """Build the filters and fits of a plan. The position stays; the noise must be drawn."""
        chain, options, self.plan = self.chain, self.options, plan
        plans.check_plan(self.target, options, plan)
        main, others = plans.particle_filters(self.target, options, plan)
        draws = plan.effect_draws if self.integrates(plan) else 1
        chain.bank, chain.path_bank = self._make_bank(main, draws), self._make_bank(others, 1)
        for conditional, filter in zip(chain.path_bank.filters, chain.bank.filters, strict=False):
            conditional.path_noise, conditional.path_state = filter.path_noise, filter.path_state
        laplace = self.make_laplace(self.fitted, plan.surrogate, plan.iterations)
        if self.integrates(plan):
            self.estimate, integrated = estimate_over_effects, self.integrated.index.shape[1]
            chain.effects = self.make_laplace(self.kept, "none", 0)
            chain.importance = self._make_importance(laplace, draws)
        else:
            self.estimate, integrated, chain.effects = estimate_given_effects, 0, laplace
        correlation = CORRELATIONS["auto"] if plan.searching else options.correlation
        chain.subject_scope, chain.shared_scope, chain.keep = correlation
        width = chain.effects.group.index.shape[1]
        has_work = width > 0 or correlation == CORRELATIONS["auto"] or not chain.blocks
        chain.moves_subjects = has_work and options.method != "PMMH"
        leaps = can_fit(self.effects) and not self.integrates(plan)
        chain.leap_rate = leaps * self.roles.caution
        chain.estimate = address_of(self.estimate)
        chain.sweep = address_of(SWEEPS.get(options.method, sweeps.marginal_sweep))
        position = chain.current.position
        chain.current, chain.proposed = (
            make_state(self.target, width, draws, integrated) for _ in "ab"
        )
        chain.current.position[:] = position

    def _make_importance(self, laplace: Laplace, draws: int) -> Importance:
        units, width = laplace.group.index.shape
        return Importance(
            laplace=laplace,
            fit=make_fit(units, width),
            tails=choose_tails(
                self.chain,
                laplace.group,
                self.target.start,
                self.options.importance,
                self.roles.is_small,
            ),
            lattice=make_lattice(draws, width) if self.options.rqmc else np.zeros((0, 0)),
            normal_cdf=special_function("ndtr", 1),
            normal_quantile=special_function("ndtri", 1),
            draws=np.zeros((draws, units, width)),
            log_weight=np.zeros((units, draws)),
        )

    def estimate_afresh(self, position: np.ndarray) -> State:
        """Return the proposed state, set to a position with new noise."""
        chain = self.chain
        copy_state(chain.proposed, chain.current)
        chain.proposed.position[:], chain.proposed.is_fitted = position, False
        propose_noise(chain, chain.proposed, EVERY_UNIT, 0.0)
        self.estimate(chain, chain.proposed)
        return chain.proposed

    def adopt(self, position: np.ndarray) -> None:
        """Go to a position to which another step has moved the chain, and keep the noise."""
        chain, state = self.chain, self.chain.current
        moved = state.position != position
        state.position[:], state.is_fitted = position, False
        if self.integrates(self.plan):
            pin_effects(chain)
        elif self.target.structure.reaches_filter[moved].any():
            propose_noise(chain, state, NO_UNIT, 1.0)
            self.estimate(chain, state)
        else:
            evaluate_prior(chain.prior, state)

    def at_work(self) -> AbstractContextManager[None]:
        """Keep other threads ready, if the filters are large enough to use them."""
        is_shared = any(len(filter.tiles) > 1 for filter in self.chain.bank.filters)
        return self.pool.at_work() if is_shared else nullcontext()

    def seed(self, rng: np.random.Generator) -> None:
        """Start a new stream of random numbers, and new tallies."""
        self.chain.key, self.chain.counter = int(rng.integers(2**63)), 0
        self.chain.acceptance[:], self.chain.failed = 0.0, 0

    def saved_fields(self) -> dict[str, tuple[Any, str]]:
        """Name all that changes as the chain runs. The names are part of the checkpoint format."""
        chain = self.chain
        state = "position params shared_logp unit_logp loglik key side uniforms chosen"
        parts: list[tuple[str, Any, str]] = [("state", chain.current, state)]
        for name, group in {"effects": self.effects, **self.groups}.items():
            parts += [(name, group, "weight tries gain jumps is_robust mass sums products")]
            parts += [(name, group.anchor, "centre factor")]
        for i, block in enumerate(chain.blocks):
            parts += [(f"block{i}", block, "rate"), (f"mixture{i}", block.mixture, "share")]
            parts += [(f"mixture{i}", block.mixture.parts.anchor, "centre factor")]
        parts += [(f"start{i}", start, "centre factor") for i, start in enumerate(self.starts)]
        stored = "stored_normals stored_uniforms"
        parts += [(f"filter{i}", filter, stored) for i, filter in enumerate(chain.bank.filters)]
        return {f"{name}.{f}": (part, f) for name, part, fields in parts for f in fields.split()}
