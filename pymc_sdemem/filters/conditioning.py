"""Conditioning a Gaussian belief about the state on one observation, without chasing an outlier.

The proposals know an observation by its Gaussian form. Where the true density has a heavier tail,
belief times density can have two modes: one that follows the observation, and one that puts it
down to error. Both are climbed by iteratively reweighted least squares on the true density. The
result is a *trust* from 0 to 1, by which the form's precision is multiplied, and a *doubt*: a guess
at the share of the truth that the conditioned Gaussian still misses.

An observation such as ``abs(x)`` has two modes for another reason: its mean has a *fold*, and a
linearisation sees only one side of that.

A precise observation of a curved mean, such as ``log(x)``, can lie far from the prediction. A
tangent at the prediction then misses it by many of its standard deviations, so `relinearised` finds
the tangent at the conditioned state, as an iterated Kalman filter does.

An observation with no Gaussian form, or a normal one whose variance involves the state, is left to
`moment_matching`.
"""

import math
from typing import Any, NamedTuple

from pymc_sdemem.filters.moment_matching import Match
from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import where
from pymc_sdemem.native.simd import select
from pymc_sdemem.native.vector_math import exp, is_finite, log, maximum, minimum, sqrt
from pymc_sdemem.sde.interval import Interval, Measurement, Site

#: The log odds by which a proposal favours following an observation. The model's own transition,
#: which it mixes in, finds the mode that ignores one. Nothing else would find the other.
PROPOSAL_BIAS = 4.0
#: The conditioned Gaussian is compared with the truth at this many of its standard deviations.
TAIL = 5.0
#: The middle node of a quadrature counts as at most so many times as high as the outer two.
SHARPEST_PEAK = 6.0
#: A fold in the observation's mean is looked for at these standard deviations of a prediction.
FOLDS = (-3.0, -1.5, 1.5, 3.0)
#: The search for a tangent ends after so many steps, or once the next would gain so few nats.
MOST_STEPS, LEAST_GAIN = 12, 1e-4


class Belief(NamedTuple):
    """A Gaussian distribution of the state.

    What is still unknown of a random start is kept apart, as a factor ``start`` whose square adds
    to the covariance. A vague start then does not round away the digits of precise data.
    """

    mean: Vector
    covariance: Matrix
    start: Matrix | None = None

    def joined(self) -> "Belief":
        """Return the belief with one covariance."""
        if self.start is None:
            return self
        return Belief(self.mean, mx.add_matrices(self.covariance, mx.gram(self.start)))


class Conditioned(NamedTuple):
    """A belief given an observation, and an approximation of the observation's density."""

    belief: Belief
    loglik: Any
    trust: Any
    doubt: Any


class _Line:
    """The line along which one channel moves the mean, with a point for each degree of trust."""

    def __init__(
        self, interval: Interval, channel: int, measurement: Measurement, belief: Belief
    ) -> None:
        self.interval, self.channel, self.mean = interval, channel, belief.mean
        self.residual, self.gradient, self.precision = measurement
        self.direction = mx.apply(belief.covariance, self.gradient)
        self.variance = mx.dot(self.gradient, self.direction)
        if belief.start is not None:
            loading = mx.apply(mx.transpose(belief.start), self.gradient)
            self.direction = mx.add(self.direction, mx.apply(belief.start, loading))
            self.variance += mx.dot(loading, loading)

    def shrinkage(self, trust: Any) -> Any:
        """Return the share of the variance, and of the residual, that conditioning leaves."""
        return 1.0 / (1.0 + trust * self.precision * self.variance)

    def gain(self, trust: Any) -> Any:
        return trust * self.precision * self.shrinkage(trust)

    def state(self, pull: Any) -> Vector:
        return mx.add(self.mean, self.direction, pull)

    def log_posterior(self, pull: Any) -> Any:
        density = self.interval.log_density(self.state(pull), self.channel)
        return density - 0.5 * self.variance * pull * pull

    def loglik(self, trust: Any) -> Any:
        pull = self.gain(trust) * self.residual
        return self.log_posterior(pull) + 0.5 * log(self.shrinkage(trust))

    def refined(self, trust: Any, laplace: Any) -> Any:
        """Improve on `loglik` by Gauss-Hermite quadrature with three nodes.

        A peak that is far narrower than `trust` implies is cut down. It would count for far too
        much, and a search would climb it without end.
        """
        pull, shrinkage = self.gain(trust) * self.residual, self.shrinkage(trust)
        reach = sqrt(3.0 * shrinkage / maximum(self.variance, 1e-100))
        centre = laplace - 0.5 * log(shrinkage)
        rises = [self.log_posterior(pull + side) - centre for side in (reach, -reach)]
        sides = sum(select(rise < 50.0, exp(rise), 0.0) for rise in rises)
        ratio = 2 / 3 * minimum(1.0, SHARPEST_PEAK * sides) + math.exp(1.5) / 6 * sides
        is_point = ~(is_finite(rises[0]) | is_finite(rises[1])) | (self.variance < 1e-100)
        return laplace + log(select(is_point, 1.0, maximum(ratio, 1e-300)))

    def reweighted(self, trust: Any) -> Any:
        """Go where `trust` leads, and return the trust that gives the form the true slope there.

        The ones added above and below keep the trust near 1 while the residual is small.
        """
        left = self.shrinkage(trust) * self.residual
        state = self.state(self.gain(trust) * self.residual)
        density, slopes = self.interval.linearised_density(state, self.channel)
        slope = mx.dot(slopes, self.gradient) / mx.dot(self.gradient, self.gradient)
        ratio = (maximum(left * slope, 0.0) + 1.0) / (left * left * self.precision + 1.0)
        return select(is_finite(density) & (ratio < 1.0), ratio, 1.0)

    def tails(self, trust: Any) -> Any:
        """Guess the mass that lies far from where `trust` leads, beyond a Gaussian's own."""
        pull = self.gain(trust) * self.residual
        reach = TAIL * sqrt(self.shrinkage(trust) / self.variance)
        centre = self.log_posterior(pull)
        return _beyond([self.log_posterior(pull + side) - centre for side in (reach, -reach)])


def _beyond(log_heights: Vector) -> Any:
    """Guess the share of the mass that a Gaussian misses, from the heights at `TAIL` each way."""
    heights = map(exp, log_heights)
    excess = sum(select(each > 0.0, each, 0.0) for each in heights) - 2 * math.exp(-(TAIL**2) / 2)
    return select(excess > 0.0, 1.0 - 1.0 / (1.0 + 2.0 * excess), 0.0)


def relinearised(interval: Interval, channel: int, belief: Belief) -> Measurement:
    """Linearise a channel where it leads, and give that line's residual at the belief's mean.

    The point is found by damped Gauss-Newton steps, which do not cross a fold.
    """
    first = interval.measurement(belief.mean, channel)
    line = _Line(interval, channel, first, belief)
    if not interval.dynamics.is_curved(channel) or isinstance(line.variance, float):
        return first

    def next_step(pull: Any, residual: Any, slope: Any) -> tuple[Any, Any]:
        bend = line.precision * slope * slope + line.variance
        rise = line.precision * slope * residual - line.variance * pull
        step = rise / select(bend > 0.0, bend, 1.0)
        return step, 0.5 * step * rise > LEAST_GAIN

    def misfit(pull: Any, residual: Any) -> Any:
        return line.precision * residual * residual + line.variance * pull * pull

    def improve(_: Any, carried: Vector) -> Vector:
        share, pull, residual, slope = carried
        step, is_open = next_step(pull, residual, slope)
        trial = pull + share * step
        left, gradient, _ = interval.measurement(line.state(trial), channel)
        tilt = mx.dot(gradient, line.direction)
        is_better = is_open & (tilt > 0.0) & (misfit(trial, left) < misfit(pull, residual))
        return where(is_better, [1.0, trial, left, tilt], [0.4 * share, pull, residual, slope])

    start = [1.0, 0.0, first.residual, line.variance]
    pull = interval.kernel.repeat(MOST_STEPS, improve, start, lambda at: next_step(*at[1:])[1])[1]
    residual, gradient, _ = interval.measurement(line.state(pull), channel)
    residual += mx.dot(gradient, line.direction) * pull
    return Measurement(residual, gradient, first.precision)


def condition(
    interval: Interval, channel: int, measurement: Measurement, belief: Belief, bias: float = 0.0
) -> Conditioned:
    """Condition on a channel, whose `measurement` has its residual at the belief's mean.

    `bias` is added to the log odds for following the observation.
    """
    if channel in interval.dynamics.densities:
        return _matched(interval, channel, belief)
    line, dynamics = _Line(interval, channel, measurement, belief), interval.dynamics
    trust, doubt, spread = 1.0, 0.0, 0.0
    if isinstance(line.variance, float):  # the form does not involve the state
        return Conditioned(belief, interval.log_density(belief.mean, channel), trust, doubt)
    if dynamics.is_gaussian(channel):
        loglik = line.loglik(trust)
    else:
        trust, loglik, doubt, spread = _weigh_modes(line, bias)
    mean = line.state(line.gain(trust) * line.residual)
    covariance, start = _narrowed(belief, line.gradient, trust * line.precision)
    if not isinstance(spread, float):
        covariance = mx.add_matrices(covariance, mx.outer(line.direction), spread)
    return Conditioned(Belief(mean, covariance, start), loglik, trust, doubt)


def _matched(interval: Interval, channel: int, belief: Belief) -> Conditioned:
    """Condition on a channel that has no Gaussian form. Its site stands in for a trust."""
    match = Match(interval, channel, belief.mean, belief.joined().covariance)
    mean, jacobian = match.state(match.moments.mean), match.jacobian()
    start = None if belief.start is None else mx.product(jacobian, belief.start)
    matched = Belief(mean, mx.gram(jacobian, belief.covariance), start)
    return Conditioned(
        matched, match.loglik(), match.site(), sum(map(_beyond, match.heights(TAIL)))
    )


def _narrowed(belief: Belief, gradient: Vector, precision: Any) -> tuple[Matrix, Matrix | None]:
    """Return a belief's covariance and start after a measurement.

    The covariance is updated as if the start were known (de Jong, 1991), and the start's factor
    by Potter's square-root formula, which loses half as many digits as its square would.
    """
    direction = mx.apply(belief.covariance, gradient)
    gain = precision / (1.0 + precision * mx.dot(gradient, direction))
    covariance = mx.add_matrices(belief.covariance, mx.outer(direction), -gain)
    if belief.start is None:
        return covariance, None
    loading = mx.apply(mx.transpose(belief.start), gradient)
    total = 1.0 + gain * mx.dot(loading, loading)
    moved = mx.add(
        [gain / sqrt(total) * x for x in direction],
        mx.apply(belief.start, loading),
        gain / (total + sqrt(total)),
    )
    return covariance, mx.add_matrices(
        belief.start, mx.product(mx.transpose([moved]), [loading]), -1.0
    )


def _weigh_modes(line: _Line, bias: float) -> tuple[Any, Any, Any, Any]:
    """Return the trust, the log-likelihood, the doubt, and the variance of the modes' pulls.

    They are continuous in the belief. The last keeps a filter that ignores a true jump from losing
    track of the data.
    """
    following, ignoring = line.reweighted(1.0), line.reweighted(line.reweighted(0.0))
    if_following, if_ignoring = line.loglik(following), line.loglik(ignoring)
    log_odds = if_following - if_ignoring
    log_odds = select(log_odds.equals(log_odds), log_odds, math.inf)
    chosen = 1.0 / (1.0 + exp(-log_odds - bias))
    # This trust leads to the weighted mean of the two modes.
    near, far = chosen * line.shrinkage(following), (1.0 - chosen) * line.shrinkage(ignoring)
    trust = (near * following + far * ignoring) / (near + far)
    apart = maximum(1.0 - line.shrinkage(trust) / line.shrinkage(ignoring), 0.0)
    doubt = apart * apart / (1.0 + exp(log_odds)) + line.tails(trust)
    first, second = line.refined(following, if_following), line.refined(ignoring, if_ignoring)
    gap = (line.gain(following) - line.gain(ignoring)) * line.residual
    spread = chosen * (1.0 - chosen) * gap * gap
    return trust, select(second > first, second, first), doubt, spread


def judge(interval: Interval, anchor: Vector, belief: Belief) -> tuple[Vector, Any]:
    """Return a proposal's trust in each channel, linearised at `anchor`, and its doubt in all."""
    trusts, doubt = [], 0.0
    for channel in range(interval.dynamics.channels):
        residual, gradient, precision = interval.measurement(anchor, channel)
        residual -= mx.dot(gradient, mx.add(belief.mean, anchor, -1.0))
        measurement = Measurement(residual, gradient, precision)
        belief, _, trust, own = condition(interval, channel, measurement, belief, PROPOSAL_BIAS)
        trusts.append(trust if isinstance(trust, Site) else select(is_finite(trust), trust, 1.0))
        doubt += select(is_finite(own), own, 0.0)
    return trusts, doubt


def _is_across(interval: Interval, channel: int, state: Vector, anchor: Vector) -> Any:
    here, there = (interval.measurement(each, channel).gradient for each in (state, anchor))
    return mx.dot(here, there) < 0.0


def across_fold(interval: Interval, state: Vector, anchor: Vector) -> Any:
    """Return 1 where some channel's mean slopes the other way than at `anchor`, and else 0."""
    across = 0.0
    for channel in range(interval.dynamics.channels):
        if not interval.dynamics.is_linear(channel):
            across = select(_is_across(interval, channel, state, anchor), 1.0, across)
    return across


def mass_across_folds(interval: Interval, anchor: Vector, prediction: Belief) -> Any:
    """Guess how much of a prediction lies where a linearisation at `anchor` cannot see."""
    mass = 0.0
    for channel in range(interval.dynamics.channels):
        if interval.dynamics.is_linear(channel):
            continue
        line = _Line(interval, channel, interval.measurement(anchor, channel), prediction)
        for distance in () if isinstance(line.variance, float) else FOLDS:
            state = line.state(distance / sqrt(line.variance))
            is_across = _is_across(interval, channel, state, anchor)
            mass += select(is_across, math.exp(-(distance**2) / 2), 0.0)
    return mass


def judge_prediction(interval: Interval, prediction: Belief) -> tuple[Vector, Any]:
    """Return a bridge's trust in each channel, and its doubt, from a prediction of the record."""
    trusts, doubt = judge(interval, prediction.mean, prediction)
    return trusts, doubt + mass_across_folds(interval, prediction.mean, prediction)
