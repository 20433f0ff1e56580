"""Fitting the sites of a transport map, by regressing the likelihood's gradient on the position.

Over draws from the posterior that gives the mean curvature, as a variational fit has it, and not
the curvature at one point. The notation is that of `moves.transport`.
"""

import numpy as np

from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.transport import WIDEST

Arrays = dict[str, np.ndarray]

#: A gradient counts as at most this far from its prediction, in whitened coordinates.
WILDEST = 30.0
#: A step changes the log sharpness by at most this, over a shared parameter's standard deviation.
MOST_GAIN = 0.2
#: The penalty of a regression that is to have none, which keeps it defined with few draws.
LEAST_PENALTY = 1e-3


def _scale(slopes: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(slopes @ distances, -WIDEST, WIDEST))


def _ridge(inputs: np.ndarray, outputs: np.ndarray, penalty: float) -> np.ndarray:
    """Regress each row of the outputs on those of the inputs. Columns are draws."""
    gram = inputs @ inputs.mT + penalty * np.eye(inputs.shape[-2])
    return np.linalg.solve(gram, inputs @ outputs.mT).mT


def pooled_ridge(inputs: np.ndarray, outputs: np.ndarray, penalty: float) -> np.ndarray:
    """Regress as `_ridge` does, with an intercept first, and shrink the slopes by empirical Bayes.

    Every subject's error in a slope ties its effects to a shared parameter, and the ties add up. So
    each slope has a normal prior, whose variance is what the subjects' slopes have beyond their
    noise (Efron and Morris, 1975), or more for one that stands out by itself.
    """
    subjects, size, _ = inputs.shape
    gram, products = inputs @ inputs.mT, outputs @ inputs.mT
    inverse = np.linalg.inv(gram + LEAST_PENALTY * np.eye(size))
    found = products @ inverse
    freedom = np.maximum(inputs[:, :1].sum(-1) - size - outputs.shape[1], 1.0)
    residual = (((outputs - found @ inputs) ** 2).sum(-1) / freedom)[..., None]
    noise = residual * np.einsum("sii->si", inverse)[:, None]
    # Noise well below one over the subjects adds up to little. A row with no draws has no say.
    weights = np.where(residual > 0, 1 / (noise + 1 / subjects), 0.0)
    signal = np.nansum(weights * (found**2 - noise), 0) / np.maximum(weights.sum(0), 1e-300)
    # The largest square of so many normals is about twice the log of their number.
    signal = np.fmax(signal, found**2 - 2 * np.log(subjects) * noise)
    penalties = np.fmax(penalty, residual / np.maximum(signal, 1e-12) * (np.arange(size) > 0))
    gram = gram[:, None] + penalties[..., None] * np.eye(size)
    return np.linalg.solve(gram, products[..., None])[..., 0]


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Return the nearest matrices that are symmetric, with no negative eigenvalue."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return vectors * np.maximum(values, 0.0)[..., None, :] @ vectors.mT


def regress_site(
    fit: Arrays,
    site: int,
    effects: Group,
    draws: tuple[np.ndarray, np.ndarray],
    is_own: np.ndarray,
    penalty: float,
) -> None:
    """Improve a site by positions and their gradients. `is_own` marks them by subject and draw.

    The old site counts as `penalty` draws. If that is less than one, it is too poor to tell which
    gradients are wild, or how its sharpness changes.
    """
    positions, gradients = draws
    is_first = penalty < 1
    used, counted = effects.entries[..., None], is_own[:, None]
    distances, eta = (positions - fit["reference"])[:, fit["links"]].T, positions.T[effects.index]
    d, e = (_scale(fit[name], distances) for name in ("prior_scale_slopes", "site_scale_slopes"))
    from_mean = (eta - fit["prior_mean"][..., None] - fit["mean_slopes"] @ distances) * used
    observed = (gradients.T[effects.index] + d * (fit["prior_precision"] @ (d * from_mean))) / e
    y, precision = (e * eta - fit["origin"][site][..., None]) * used, fit["precision"][site]
    distances = distances * (1.0 + (distances / fit["reach"][:, None]) ** 6) ** (-1 / 6)
    sharp, wildest = _scale(fit["gain"], distances), 1e100 if is_first else WILDEST

    # In whitened coordinates, one penalty and one limit suit every model.
    root = np.linalg.cholesky(fit["prior_precision"] + precision)
    inverse, is_linked = np.linalg.inv(root), fit["reaches_filter"]
    whitener = np.linalg.inv(np.linalg.cholesky(fit["covariance"][np.ix_(is_linked, is_linked)]))
    inputs = whitener @ distances[is_linked]
    shared = np.vstack([np.ones(len(positions)), inputs]) * counted

    def predicted() -> np.ndarray:
        slope = fit["slope"][site][..., None] + fit["response"][site] @ distances
        return inverse @ ((slope - precision @ (sharp * y) / sharp) * used) * counted

    def residuals() -> np.ndarray:
        found = np.nan_to_num(inverse @ (observed / sharp**2 * used) - predicted())
        return np.clip(found, -wildest, wildest) * counted

    white, left, before = root.mT @ y * counted, residuals(), inverse @ precision @ inverse.mT
    change = _ridge(np.concatenate([white, shared], 1), left, penalty)[..., : effects.width]
    after = positive_part(before - change)
    change = root @ pooled_ridge(shared, left + (after - before) @ white, penalty)
    precision[:] = root @ after @ root.mT
    fit["slope"][site] += change[..., 0]
    fit["response"][site][..., is_linked] += change[..., 1:] @ whitener
    if is_first:
        return
    # Each effect's gradient grows about as its sharpness squared. That gives a Gauss-Newton step.
    size, left = (root / np.linalg.norm(root, axis=-1, keepdims=True)) @ [
        2 * predicted(),
        residuals(),
    ]
    for gain, weights, pulls in zip(
        fit["gain"], (size**2).sum(0), (size * left).sum(0), strict=True
    ):
        gram = inputs * weights @ inputs.T + (4 * len(y) * penalty + 0.1 * weights.sum()) * np.eye(
            len(inputs)
        )
        gain[is_linked] += (
            np.clip(np.linalg.solve(gram, inputs @ pulls), -MOST_GAIN, MOST_GAIN) @ whitener
        )
