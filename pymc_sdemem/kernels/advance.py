"""The kernels that move particles: one loop, into which the proposals plug."""

import math
from typing import Any

from pymc_sdemem.kernels import matrices as mx
from pymc_sdemem.kernels.defence import Mixture
from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.guide import read, write
from pymc_sdemem.kernels.interval import Interval, table_row
from pymc_sdemem.kernels.layout import Lanes
from pymc_sdemem.kernels.matrices import Vector
from pymc_sdemem.kernels.proposals import PROPOSALS, twist
from pymc_sdemem.kernels.schemes import scheme_for
from pymc_sdemem.native.random import normal_pair
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.vector_math import bits, is_finite, log

EXPONENT_BITS = 0x7FF << 52


def normals_kernel(width: int, is_ragged: bool) -> Kernel:
    """Fill `Lanes.normals` for one record from the lanes' keys, as far as their steps need."""
    kernel = Kernel(Lanes, width)
    fields = kernel.fields

    def block(lane: Value) -> None:
        key, particle = fields.key[lane], fields.particle[lane]

        def pair(index: Value, carried: Vector) -> Vector:
            normals = normal_pair([particle, index, kernel.record, 0], key)
            fields.normals[2 * index, lane], fields.normals[2 * index + 1, lane] = normals
            return carried

        needed = fields.normals.shape[0]
        if is_ragged:
            steps = fields.step_counts.gather(0, table_row(kernel, lane)).largest()
            needed = steps * needed / fields.substeps
        kernel.repeat((needed + 1) / 2, pair, [])

    return kernel.over_lanes(block)


def advance_kernel(
    dynamics: Dynamics,
    width: int,
    proposal_name: str,
    one_particle: bool,
    keep_path: bool,
    defends: bool,
) -> Kernel:
    """Move each particle over one interval, give it any dose, and weigh it at the record.

    With `keep_path` the kernel stores the driving noise. Pinned lanes then follow a given one, and
    leave in `Lanes.normals` and `Lanes.choice` the random numbers that would have produced it.
    """
    kernel, d, k = Kernel(Lanes, width), dynamics.states, dynamics.step_noises
    fields = kernel.fields

    def block(lane: Value) -> None:
        interval = Interval(kernel, dynamics, lane)
        start = mx.take(read(fields.state, lane), d)
        scheme = scheme_for(interval)
        proposal = PROPOSALS[proposal_name](scheme, start, one_particle)
        # In these lanes the normals are the driving noise itself.
        unguided = fields.pinned[lane] > 0 if keep_path else False
        if defends:
            least = fields.defensive_intervals / fields.length[lane].to_float()
            mixture = Mixture(proposal.doubt, least, fields.choice[lane])
            unguided = mixture.follows_model | unguided

        def take_step(index: Value, carried: Vector) -> Vector:
            squares, volume, exponent, *rest = carried
            state, memory = rest[:d], rest[d:]
            step = scheme.step(state, index)
            information, memory = proposal.expect(step, memory)
            twisted = twist(information, step.noise)
            given = [fields.normals[index * k + j, lane] for j in range(k)]
            w = mx.where(unguided, given, twisted.driving_noise(given))
            z = mx.where(unguided, twisted.normals(given), given)
            if keep_path:
                for j, normal in enumerate(mx.where(fields.pinned[lane] > 0, z, given)):
                    fields.normals[index * k + j, lane] = normal
                    fields.driving[kernel.record, index * k + j, lane] = w[j]
            if information is not None:
                squares += mx.dot(z, z) - mx.dot(w, w)
                volume, exponent = _rescale(math.prod(twisted.inverse_diagonal) * volume, exponent)
            state = mx.add(step.mean, mx.apply(step.noise, w))
            return interval.if_stepped(index, [squares, volume, exponent, *state, *memory], carried)

        carried = [0.0, 1.0, 0.0, *start, *proposal.memory]
        squares, volume, exponent, *moved = kernel.repeat(interval.substeps, take_step, carried)
        state = mx.add(interval.if_moved(moved[:d], start), interval.bolus)
        ratio = select(interval.moves, 0.5 * squares + log(volume) + math.log(2) * exponent, 0.0)
        if defends:
            ratio = mixture.log_ratio(ratio)
            if keep_path:
                _explain_pinned_paths(interval, mixture, ratio)
        increment = fields.weigh_path * ratio + sum(interval.log_densities(state))
        # NaN marks a particle that failed, as opposed to one that the data rule out.
        sound = is_finite(sum(state)) & (increment < math.inf)
        fields.increment[lane] = select(sound, increment, math.nan)
        fields.lookahead[lane] = proposal.lookahead(state)
        write(fields.state, state, lane)

    return kernel.over_lanes(block)


def _explain_pinned_paths(interval: Interval, mixture: Mixture, log_ratio: Value) -> None:
    """Draw the component that made each pinned path, and leave the numbers that it would use."""
    kernel, lane = interval.kernel, interval.lane
    fields, pinned = kernel.fields, kernel.fields.pinned[lane] > 0
    by_model, choice = mixture.given_path(log_ratio)
    fields.choice[lane] = select(pinned, choice, mixture.choice)

    def restore(index: Value, carried: Vector) -> Vector:
        driving, normal = fields.driving[kernel.record, index, lane], fields.normals[index, lane]
        fields.normals[index, lane] = select(pinned & by_model, driving, normal)
        return carried

    kernel.repeat(interval.substeps * interval.dynamics.step_noises, restore, [])


def _rescale(product: Value, exponent: Any) -> tuple[Value, Value]:
    """Move a running product's binary exponent aside, so that one log serves many steps."""
    biased = ((product.reinterpret() >> 52) | bits(2.0**52)).reinterpret()
    fraction = ((product.reinterpret() & ~EXPONENT_BITS) | bits(1.0)).reinterpret()
    return fraction, exponent + (biased - (2.0**52 + 1023))


def coefficients_kernel(dynamics: Dynamics, width: int) -> Kernel:
    """Store the mean and the noise matrix of the step `Lanes.substep` from each state."""
    kernel = Kernel(Lanes, width)
    fields = kernel.fields

    def block(lane: Value) -> None:
        interval = Interval(kernel, dynamics, lane)
        state = mx.take(read(fields.state, lane), dynamics.states)
        step = scheme_for(interval).step(state, fields.substep)
        noise = [entry for row in step.noise for entry in row]
        still = [*state, *[0.0] * len(noise)]
        moved = interval.if_stepped(fields.substep, [*step.mean, *noise], still)
        write(fields.coefficients, interval.if_moved(moved, still), lane)

    return kernel.over_lanes(block)


def density_kernel(dynamics: Dynamics, width: int) -> Kernel:
    """Store the log density of the record's observations at each state."""
    kernel = Kernel(Lanes, width)

    def block(lane: Value) -> None:
        state = mx.take(read(kernel.fields.state, lane), dynamics.states)
        kernel.fields.increment[lane] = sum(Interval(kernel, dynamics, lane).log_densities(state))

    return kernel.over_lanes(block)
