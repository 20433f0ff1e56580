"""Making one program from another."""

from collections.abc import Callable, Mapping
from typing import Any

from pymc_sdemem.sde.program import LEAVES, Program

#: Gives the new number of an instruction, from its operation and its operands' new numbers.
Rule = Callable[..., int]


def dependents(program: Program, field: str, positions: Any = None) -> list[bool]:
    """Mark the instructions that are computed from a field of `Inputs`, or from some of it."""
    marks: list[bool] = []
    for name, *operands in program.instructions:
        if name in LEAVES:
            marks.append(name == field and (positions is None or operands[0] in positions))
        else:
            marks.append(any(marks[i] for i in operands))
    return marks


class Writer:
    """Collects instructions, each distinct one once. An operand is a number, or a float."""

    def __init__(self) -> None:
        self.instructions: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def __call__(self, name: Any, *operands: Any) -> int:
        """Add an instruction, and return its number."""
        if name not in LEAVES:
            operands = tuple(self("constant", x) if isinstance(x, float) else x for x in operands)
        if name == "multiply":
            for factor, other in operands, operands[::-1]:
                if self.constant(factor) == 1.0:
                    return int(other)
        if (name, *operands) not in self._numbers:
            self._numbers[name, *operands] = len(self.instructions)
            self.instructions.append((name, *operands))
        return self._numbers[name, *operands]

    def constant(self, number: int) -> float | None:
        """Return an instruction's value, if it is a constant."""
        name, value, *_ = self.instructions[number]
        return value if name == "constant" else None

    def copy(
        self, program: Program, state: Mapping[int, int] | None = None, rule: Rule | None = None
    ) -> list[int]:
        """Add a program, with some of its state replaced. Return all its instructions' numbers."""
        numbers: list[int] = []
        for name, *operands in program.instructions:
            if name == "state" and state and operands[0] in state:
                numbers.append(state[operands[0]])
            elif name in LEAVES:
                numbers.append(self(name, *operands))
            else:
                numbers.append((rule or self)(name, *(numbers[i] for i in operands)))
        return numbers

    def outputs(
        self, program: Program, state: Mapping[int, int] | None = None, rule: Rule | None = None
    ) -> list[int]:
        """Do as `copy` does, and return the numbers of the outputs."""
        numbers = self.copy(program, state, rule)
        return [numbers[i] for i in program.outputs]

    def program(self, outputs: list[int]) -> Program:
        """Return the program of some instructions."""
        return Program(tuple(self.instructions), ()).with_outputs(outputs)
