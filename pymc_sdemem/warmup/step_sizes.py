"""Learning how often to draw each step size."""

import numpy as np

from pymc_sdemem.moves.leapfrog import FIRST_STEP, Trajectory
from pymc_sdemem.moves.proposals import StepSizes

#: Each size keeps this weight beside the best one's 1, in case the chain finds a tight corner.
LEAST_WEIGHTS = np.array([0.04, 0.04, 0.1, 0.15, 0.04, 0.04, 0.2, 0.4])
#: The first rate at which a trajectory's log step follows its acceptance, and the least.
FIRST_LEARNING_RATE, LEAST_LEARNING_RATE = 0.8, 0.05
FEW_TRIES = 20
#: What one window has seen counts for this share in the next.
MEMORY = 0.3


def slow_learning(block: Trajectory) -> None:
    """Learn a trajectory's step the more slowly, the more tries the last window had."""
    rate = FIRST_LEARNING_RATE / np.sqrt(1 + block.tries / 4)
    block.learning_rate = max(LEAST_LEARNING_RATE, rate)


def average_step(block: Trajectory) -> None:
    """Go as far to the mean step as the tries allow. The last may suit a funnel's neck alone."""
    count, mean = block.adaptations, block.step_sum / np.maximum(block.adaptations, 1e-300)
    block.step[:] += count / (count + FEW_TRIES) * (mean - block.step)
    block.step_sum[:] *= MEMORY
    block.adaptations[:] *= MEMORY


def reopen_step(block: Trajectory) -> None:
    """For a new metric, take a short step back towards the first, unless many tries support it.

    A short step makes a block costly, and so it would be tried too seldom ever to recover.
    """
    doubt = 1 / (1 + block.tries / FEW_TRIES)
    block.step[:] *= np.maximum(1.0, FIRST_STEP / block.step) ** doubt


def learn_step_sizes(steps: StepSizes) -> None:
    """Weigh each size by the square of its expected squared jump, and start counting again.

    Rows borrow from each other.
    """
    if not steps.tries.any():
        return
    overall = steps.gain.sum() / steps.tries.sum()
    pooled = (steps.gain.sum(0) + overall) / (steps.tries.sum(0) + 1)
    score = (steps.gain + 2 * pooled) / (steps.tries + 2) + 1e-12 / steps.size
    weight = (score / score.max(1, keepdims=True)) ** 2 + LEAST_WEIGHTS
    steps.weight[:] = weight / weight.sum(1, keepdims=True)
    steps.tries[:] = steps.gain[:] = 0.0
