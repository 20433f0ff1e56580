"""Exact answers that share no code with the package, and comparisons in standard errors."""

import arviz as az
import numpy as np
from scipy import stats

#: Hundreds of comparisons are made, and Monte Carlo errors are themselves estimates.
MOST_ERRORS = 4.5


def euler_moments(times, x0, slope, offset, diffusion, substeps, bolus=None):
    """Joint mean and covariance, at `times`, of the Euler chain of a linear SDE.

    The drift is ``slope @ x + offset(t)``. `bolus` has a row for each time.
    """
    slope, diffusion = np.atleast_2d(slope), np.atleast_2d(diffusion)
    mean, loadings = np.atleast_1d(x0).astype(float), np.zeros((len(slope), 0))
    means, rows = [], []
    for i, time in enumerate(times):
        start = times[max(i - 1, 0)]
        step = (time - start) / substeps
        for k in range(substeps if step else 0):
            transition = np.eye(len(slope)) + step * slope
            mean = transition @ mean + step * np.asarray(offset(start + k * step))
            loadings = np.hstack([transition @ loadings, np.sqrt(step) * diffusion])
        mean = mean + (0 if bolus is None else bolus[i])
        means.append(mean)
        rows.append(loadings)
    rows = np.vstack([np.pad(row, ((0, 0), (0, loadings.shape[1] - row.shape[1]))) for row in rows])
    return np.concatenate(means), rows @ rows.T


def _observation_model(observed, loading, sigma):
    values = np.ravel(observed)
    seen = ~np.isnan(values)
    design = np.kron(np.eye(len(observed)), np.atleast_2d(loading))[seen]
    variances = np.resize(np.square(sigma), len(values))[seen]
    return values[seen], design, np.diag(variances)


def gaussian_loglik(mean, covariance, observed, loading, sigma):
    """What a Kalman filter computes, from the joint distribution."""
    values, design, noise = _observation_model(observed, loading, sigma)
    return stats.multivariate_normal(design @ mean, design @ covariance @ design.T + noise).logpdf(
        values
    )


def gaussian_smoother(mean, covariance, observed, loading, sigma):
    """What a Kalman smoother computes, from the joint distribution."""
    values, design, noise = _observation_model(observed, loading, sigma)
    gain = np.linalg.solve(design @ covariance @ design.T + noise, design @ covariance).T
    return mean + gain @ (values - design @ mean), covariance - gain @ design @ covariance


def assert_unbiased(loglik, exact, reference_error=1e-9):
    """Compare the mean of the likelihood estimates, along the first axis, with the exact value."""
    ratios = np.exp(np.asarray(loglik) - exact)
    error = ratios.std(0) / np.sqrt(len(ratios))
    assert (error < 0.05).all(), f"Too noisy to show anything: {error}"
    scores = (ratios.mean(0) - 1) / np.hypot(error, reference_error)
    assert (np.abs(scores) < MOST_ERRORS).all(), scores


def assert_mean(draws, exact):
    """Compare the mean of independent draws, along the first axis, with the exact value."""
    error = np.std(draws, 0) / np.sqrt(len(draws))
    scores = (np.mean(draws, 0) - exact) / np.maximum(error, 1e-9)
    assert (np.abs(scores) < MOST_ERRORS).all(), scores


def chain_error(draws):
    """The Monte Carlo error of the mean of draws by chain and draw."""
    return float(np.std(draws) / np.sqrt(az.ess(np.asarray(draws), method="mean")))


def moment_scores(draws, mean, variance):
    """How many errors the first two moments of a chain lie from the exact ones."""
    squares = (draws - mean) ** 2
    return (draws.mean() - mean) / chain_error(draws), (squares.mean() - variance) / chain_error(
        squares
    )
