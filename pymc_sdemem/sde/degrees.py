"""Telling from a program whether a value is constant, affine or nonlinear in an input."""

from pymc_sdemem.sde.program import CHOICES, LEAVES, Program

#: How a value depends on the state, or on time.
CONSTANT, AFFINE, NONLINEAR = range(3)


def degrees_in(program: Program, leaf: str, covariates: tuple[int, ...] = ()) -> list[int]:
    """Tell how each instruction depends on a leaf, in which some covariates are affine.

    What is not plainly affine is `NONLINEAR`.
    """
    degrees: list[int] = []
    for name, *operands in program.instructions:
        own = [] if name in LEAVES else [degrees[i] for i in operands]
        if name == "multiply":
            degree = min(sum(own), NONLINEAR)
        elif name in ("add", "subtract", "positive_zero") or (name, own[1:]) == (
            "divide",
            [CONSTANT],
        ):
            degree = max(own)
        elif name in CHOICES and own[0] == CONSTANT:
            degree = max(own[1:])
        else:
            is_leaf = name == leaf or (name == "covariates" and operands[0] in covariates)
            degree = AFFINE if is_leaf else NONLINEAR if any(own) else CONSTANT
        degrees.append(degree)
    return degrees
