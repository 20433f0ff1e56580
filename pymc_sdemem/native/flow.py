"""A finished kernel as nested scopes of instructions, in the form that `adjoint` reverses.

An instruction that is the same in every pass of a loop is moved before the loop, and one that
repeats another is known by the first. LLVM would do both later, but too late for the reverse pass.
Nothing is moved out of a branch, which is there to be skipped.
"""

from typing import Any

from llvmlite import ir

from pymc_sdemem.native.simd import Kernel, Loop


class Scope:
    """The body of a loop: its instructions and its inner scopes, in order."""

    def __init__(self, loop: Loop, parent: "Scope | None") -> None:
        self.loop, self.parent = loop, parent
        self.path: list[Scope] = [*(parent.path if parent else []), self]
        self.items: list[Any] = []
        self.known: dict[Any, Any] = {}


def _is_pure(instruction: Any) -> bool:
    if isinstance(instruction, ir.CallInstr):
        reads_memory = any(isinstance(each.type, ir.PointerType) for each in instruction.args)
        return not (reads_memory or isinstance(instruction.type, ir.VoidType))
    return not isinstance(instruction, ir.LoadInstr | ir.StoreInstr | ir.PhiInstr)


class Flow:
    """The scopes of a kernel, whose `root` is the body of its loop over blocks of lanes."""

    def __init__(self, kernel: Kernel) -> None:
        self._loops = {id(loop.test): loop for loop in kernel.loops}
        self._scopes: dict[int, Scope] = {}
        self._firsts: dict[int, Any] = {}
        self.root = Scope(kernel.loops[-1], None)
        self._read(self.root)

    def scope_of(self, value: Any) -> Scope:
        """Return the innermost scope in which a value varies."""
        return self._scopes.get(id(value), self.root)

    def first(self, value: Any) -> Any:
        """Return the first instruction that computes the same value."""
        return self._firsts.get(id(value), value)

    def _read(self, scope: Scope) -> None:
        self._scopes |= {id(phi): scope for phi in scope.loop.phis}
        block = scope.loop.inside
        while True:
            *body, branch = block.instructions
            block.instructions = [*(each for each in body if self._place(each, scope)), branch]
            if block is scope.loop.end:
                return
            inner = Scope(self._loops[id(branch.operands[0])], scope)
            self._read(inner)
            scope.items.append(inner)
            block = inner.loop.after

    def _place(self, instruction: Any, scope: Scope) -> bool:
        """Find an instruction's scope, and tell whether it stays where it is."""
        home = scope
        if _is_pure(instruction):
            branches = [each for each in scope.path if each.loop.is_branch]
            scopes = [*map(self.scope_of, instruction.operands), *branches]
            home = max(scopes, key=lambda each: len(each.path))
            first = home.known.setdefault(self._key(instruction), instruction)
            self._firsts[id(instruction)] = first
        self._scopes[id(instruction)] = home
        if self.first(instruction) is instruction:
            home.items.append(instruction)
        if home is not scope:
            instruction.parent = scope.path[len(home.path)].loop.before
            instruction.parent.instructions.insert(-1, instruction)
        return home is scope

    def _key(self, instruction: Any) -> tuple[Any, ...]:
        operands = [
            str(each) if isinstance(each, ir.Constant) else id(self.first(each))
            for each in instruction.operands
        ]
        is_cast = isinstance(instruction, ir.CastInstr)
        detail = str(instruction.type) if is_cast else getattr(instruction, "op", None)
        return instruction.opname, detail, *operands
