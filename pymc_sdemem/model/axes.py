"""Following labels from a model's dims, and from pandas indexes, through an expression.

Arithmetic, transposes, products, slices, masks and joins carry labels along. Indexing by whole
numbers is the user's own alignment, so its result has the labels of the index, if any. Where an
operation is not known, labels that would have mattered are marked as lost.
"""

from collections.abc import Iterable, Sequence
from itertools import takewhile
from operator import eq
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.utils import _parse_gufunc_signature

from pymc_sdemem.data import Panel
from pymc_sdemem.data.columns import show_all
from pymc_sdemem.data.labels import plain_labels
from pymc_sdemem.data.subjects import is_default
from pymc_sdemem.model.constants import indexes_in
from pymc_sdemem.model.tensors import indices_of, rank_of, shape_of, value_of

#: Operations whose result has the axes of their first input.
_SAME_AXES = {
    *("ViewOp", "DeepCopyOp", "SpecifyShape", "CheckAndRaise", "CheckParameterValue", "Assert"),
    *("CumOp", "Softmax", "LogSoftmax", "DisconnectedGrad", "ZeroGrad", "Print"),
    *("TensorFromXTensor", "XTensorFromTensor", "Rename"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
}
_INDEXING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Index"}


class Axis(NamedTuple):
    """The labels along one axis. An entry is None where there is no label."""

    labels: tuple[Any, ...]  # empty if they are lost
    source: str  # for messages
    dim: str | None = None
    doubt: str = ""  # why the entries cannot be given to subjects


Axes = list[Axis | None]


class Selection(NamedTuple):
    """A node that picks a panel's subjects from more, along an axis of its first input."""

    node: Any
    axis: int
    labels: tuple[Any, ...]


class Labelling:
    """The labels along the axes of a model's expressions, as they bear on one panel.

    Attributes
    ----------
    selections
        Where the expressions seen so far pick the panel's subjects from a wider dimension.
    """

    def __init__(self, model: pm.Model, panel: Panel) -> None:
        self.model, self.panel, self.roster = model.root, panel, panel.roster
        self.subjects = panel.subjects.tolist()
        self.selections: list[Selection] = []
        self._names = {variable: name for name, variable in self.model.named_vars.items()}
        self._known: dict[Any, Axes] = {}
        self._dims: dict[str, Axis | None] = {}

    def axes(self, variable: Any) -> Axes:
        """Return the labels along each axis of an expression."""
        for node in toposort([variable], blockers=list(self._known)):
            for output in node.outputs:
                self._of(output)
        return self._of(variable)

    def of_dim(self, dim: Any) -> Axis | None:
        """Return a dimension's labels. Along ``obs`` they are the observations' subjects."""
        if dim not in self._dims:
            labels = plain_labels(self.model.coords.get(dim) or ())
            is_obs = str(dim).rpartition("_")[2] == "obs"
            if is_obs and labels == self.panel.coords["obs"].tolist():
                labels = self.panel.observations["subject"].tolist()
            source = f"the dimension {dim!r}"
            self._dims[dim] = Axis(self._spelled(labels), source, dim) if labels else None
        return self._dims[dim]

    def names_subjects(self, axis: Axis) -> bool:
        """Tell whether any label is one of the panel's subjects."""
        return not set(self.subjects).isdisjoint(axis.labels)

    def is_wider(self, axis: Axis) -> bool:
        """Tell whether an axis runs over the panel's subjects and others.

        Numbers that include the subjects' may as well be days or arms. They are taken for those if
        the subjects have a dimension that is named for them.
        """
        if not set(self.subjects) < set(axis.labels):
            return False
        names = "subject", self.roster.name
        own = [each for each in map(self.of_dim, names) if each is not None]
        is_taken = any(set(self.subjects) <= set(each.labels) for each in own)
        return axis.dim in (*names, None) or not (is_taken and self.roster.has_numbers)

    def _spelled(self, labels: Sequence[Any]) -> tuple[Any, ...]:
        pairs = zip(self.roster.find(labels), labels, strict=True)
        return tuple(self.subjects[i] if i >= 0 else label for i, label in pairs)

    def _of(self, variable: Any) -> Axes:
        if variable not in self._known:
            axes = self._declared(variable, self._derived(variable))
            self._known[variable] = [None if self._is_scalar(each) else each for each in axes]
        return self._known[variable]

    def _is_scalar(self, axis: Axis | None) -> bool:
        """A single entry is for all subjects, unless it bears one's name."""
        if axis is None or len(axis.labels) != 1:
            return False
        return not self.names_subjects(axis) or (self.roster.has_numbers and len(self.subjects) > 1)

    def _declared(self, variable: Any, axes: Axes) -> Axes:
        """Add the dims that the model has for a variable."""
        dims = self.model.named_vars_to_dims.get(self._names.get(variable))
        if not dims:
            return axes
        result = []
        for dim, axis in zip(dims, axes, strict=True):
            own = self.of_dim(dim)
            renames = own and axis and variable in self.model.deterministics
            keeps = not (renames and axis and not self.names_subjects(axis))
            result.append(self._merge([own, axis]) if keeps else own)
        return result

    def _derived(self, variable: Any) -> Axes:
        node, blank = variable.owner, [None] * rank_of(variable)
        if node is None:
            indexes = indexes_in(variable)
            if indexes is None or len(indexes) != len(blank):
                return [self.of_dim(dim) for dim in getattr(variable.type, "dims", blank)]
            if not isinstance(variable, Constant):  # Data have dims to say what else an index is.
                indexes = [each if self._is_by_subject(each) else None for each in indexes]
            return [self._of_index(index, variable.tag.column) for index in indexes]
        inputs, kind = [self._of(each) for each in node.inputs], type(node.op).__name__
        if hasattr(variable.type, "dims") and kind not in ("Rename", "Index"):
            return self._by_dim(variable, inputs)
        if not blank or kind == "Shape" or not any(any(each) for each in inputs):
            return list(blank)
        axes = self._by_rule(variable, kind, inputs)
        if axes is not None and (kind != "IncSubtensor" or any(axes)):
            return axes
        return [self._lost(kind, inputs)] * len(blank)

    def _is_by_subject(self, index: pd.Index | None) -> bool:
        return index is not None and list(self.roster.readings(index)) == ["subjects"]

    def _of_index(self, index: pd.Index | None, column: Any) -> Axis | None:
        """Read an index that has become part of an expression, if it tells of subjects."""
        if index is None:
            return None
        readings = self.roster.readings(index, column)
        source = "a pandas or xarray index" + ("" if column is None else f" (of {column!r})")
        if list(readings) == ["positions"]:
            return None
        if "subjects" in readings and len(readings) == 1:
            return Axis(self._spelled(plain_labels(index)), source)
        if readings:
            first, *others = readings.values()
            axis = Axis(tuple(self.subjects[i] if i >= 0 else None for i in first), source)
            if all(np.array_equal(first, each) for each in others):
                return axis
            return axis._replace(doubt=f"holds {source} that could be {' or '.join(readings)}")
        axis = Axis(self._spelled(plain_labels(index)), source)
        is_telling = index.name in ("subject", self.roster.name) or not self.roster.has_numbers
        return axis if is_telling and not is_default(index) and self.names_subjects(axis) else None

    def _by_rule(self, variable: Any, kind: str, inputs: list[Axes]) -> Axes | None:
        node, op, rank = variable.owner, variable.owner.op, rank_of(variable)
        if kind in _SAME_AXES:
            return inputs[0]
        if kind in _INDEXING:
            return self._indexed(variable, inputs[0])
        if isinstance(op, DimShuffle):
            return [None if i == "x" else inputs[0][i] for i in op.new_order]
        if isinstance(op, Elemwise) or kind == "IfElse":
            return self._broadcast(inputs, rank)
        if kind == "Alloc":
            return self._broadcast(inputs[:1], rank)
        if isinstance(op, CAReduce):
            reduced = {i % len(inputs[0]) for i in op.axis}
            return [each for i, each in enumerate(inputs[0]) if i not in reduced]
        if kind == "Join":
            along = op.axis if hasattr(op, "axis") else int(value_of(node.inputs[0]))
            parts = [each for each in node.inputs if rank_of(each)]
            axes = [self._merge(self._of(each)[i] for each in parts) for i in _but(along, rank)]
            axes.insert(along % rank, self._joined([(each, along) for each in parts]))
            return axes
        if kind == "Reshape":
            before, after = shape_of(node.inputs[0]), shape_of(variable)
            if [n for n in before if n != 1] != [n for n in after if n != 1]:
                kept = len(list(takewhile(bool, map(eq, before, after))))
                return inputs[0][:kept] + [self._lost(kind, [inputs[0][kept:]])] * (rank - kept)
            rest = iter([each for each, n in zip(inputs[0], before, strict=True) if n != 1])
            return [next(rest) if n != 1 else None for n in after]
        return self._by_signature(variable, kind)

    def _by_signature(self, variable: Any, kind: str) -> Axes | None:
        """Handle products, linear algebra and distributions, as generalised ufuncs."""
        node = variable.owner
        signature = "(m,k),(k,n)->(m,n)" if kind == "Dot" else getattr(node.op, "signature", None)
        if not isinstance(signature, str):
            return None
        is_drawn = hasattr(node.op, "dist_params")
        operands = node.op.dist_params(node) if is_drawn else node.inputs
        try:
            cores, results = _parse_gufunc_signature(signature)
        except ValueError:
            return None
        if len(cores) != len(operands) or len(results) != 1:
            return None
        batches: list[Axes] = []
        named: dict[str, Axes] = {}
        for axes, core in zip(map(self._of, operands), cores, strict=True):
            if (split := len(axes) - len(core)) < 0:
                return None
            batches.append(axes[:split])
            for name, axis in zip(core, axes[split:], strict=True):
                named.setdefault(name, []).append(axis)
        merged = {name: self._merge(each) for name, each in named.items()}
        batch = self._broadcast(batches, rank_of(variable) - len(results[0]))
        return batch + [merged.get(name) for name in results[0]]

    def _by_dim(self, variable: Any, inputs: list[Axes]) -> Axes:
        """Handle the operations of ``pymc.dims``, which match axes by name."""
        node, axes = variable.owner, []
        for i, dim in enumerate(variable.type.dims):
            parts = [
                (each, each.type.dims.index(dim))
                for each in node.inputs
                if dim in getattr(each.type, "dims", ())
            ]
            if type(node.op).__name__ == "Concat" and dim == node.op.dim and parts:
                axes.append(self._joined(parts))
            elif type(node.op).__name__ == "XTensorFromTensor":
                axes.append(self._merge([self._fitting(dim, variable, i), inputs[0][i]]))
            else:
                found = [self._of(each)[j] for each, j in parts]
                axes.append(self._merge(found) if parts else self._fitting(dim, variable, i))
        return axes

    def _fitting(self, dim: str, variable: Any, i: int) -> Axis | None:
        axis = self.of_dim(dim)
        return axis if axis and variable.type.shape[i] in (None, len(axis.labels)) else None

    def _broadcast(self, inputs: Sequence[Axes], rank: int) -> Axes:
        def at(axes: Axes, i: int) -> Axis | None:
            return axes[i] if -i <= len(axes) else None

        return [self._merge(at(axes, i) for axes in inputs) for i in range(-rank, 0)]

    def _merge(self, axes: Iterable[Axis | None]) -> Axis | None:
        """Combine the labels of axes that are matched by position."""
        found = sorted(filter(None, axes), key=lambda each: -len(each.labels))
        if not found:
            return None
        result = found[0]
        for other in (each for each in found[1:] if len(each.labels) > 1):
            pairs = list(zip(result.labels, other.labels, strict=False))
            if len(pairs) == len(result.labels) and all(a == b or None in (a, b) for a, b in pairs):
                labels = tuple(b if a is None else a for a, b in pairs)
                result = result._replace(labels=labels, doubt=result.doubt or other.doubt)
                continue
            doubt = (
                f"combines, by position, {result.source} ({show_all(result.labels, 8)}) with "
                f"{other.source} ({show_all(other.labels, 8)})"
            )
            if set(result.labels) == set(other.labels) and self.names_subjects(result):
                raise ValueError(f"The expression {doubt}. Put them in one order.")
            result = result._replace(doubt=result.doubt or doubt)
        return result

    def _joined(self, parts: Sequence[tuple[Any, int]]) -> Axis | None:
        axes = [self._of(each)[i] for each, i in parts]
        if not (found := [each for each in axes if each]):
            return None
        if lost := [each for each in found if not each.labels]:
            return lost[0]
        labels: list[Any] = []
        for (each, i), axis in zip(parts, axes, strict=True):
            labels += axis.labels if axis else [None] * shape_of(each)[i]
        dims = {each.dim for each in found}
        whole = self.of_dim(found[0].dim) if len(dims) == 1 and len(found) > 1 else None
        if whole and set(labels) == set(whole.labels) and tuple(labels) != whole.labels:
            return None  # a roll, which is as deliberate as an index
        source = " and ".join(dict.fromkeys(each.source for each in found))
        doubt = next((each.doubt for each in found if each.doubt), "")
        return Axis(tuple(labels), source, found[0].dim if len(dims) == 1 else None, doubt)

    def _indexed(self, variable: Any, axes: Axes) -> Axes | None:
        node, indices = variable.owner, indices_of(variable.owner)
        arrays = [i for i, each in enumerate(indices) if not isinstance(each, slice)]
        if len(indices) != len(axes) or any(not hasattr(indices[i].type, "ndim") for i in arrays):
            return None
        picked: dict[int, Axes] = {}
        for i, (axis, index) in enumerate(zip(axes, indices, strict=True)):
            if isinstance(index, slice) or self._is_selection(index):
                picked[i] = [self._selected(axis, index)]
            else:
                picked[i] = self._of(index)
            if axis and self.is_wider(axis) and self._takes_subjects(axis, index, picked[i]):
                self.selections.append(Selection(node, i, axis.labels))
        if hasattr(variable.type, "dims"):
            named: dict[str, Axes] = {}
            for i, own in picked.items():
                dims = getattr(indices[i].type, "dims", ()) if i in arrays else None
                dims = node.inputs[0].type.dims[i : i + 1] if dims is None else dims
                for dim, axis in zip(dims, own, strict=True):
                    is_inherited = i in arrays and self._is_bare(indices[i])
                    named.setdefault(dim, []).append(None if is_inherited else axis)
            return [self._merge(named.get(dim, ())) for dim in variable.type.dims]
        sliced = [own[0] for i, own in picked.items() if i not in arrays]
        gathered = self._broadcast([picked[i] for i in arrays], rank_of(variable) - len(sliced))
        at = arrays[0] if arrays and arrays[-1] - arrays[0] == len(arrays) - 1 else 0
        return sliced[:at] + gathered + sliced[at:]

    def _is_bare(self, index: Any) -> bool:
        """Tell a plain array, which xtensor indexing names after the axis that it indexes."""
        is_wrapped = index.owner is None or type(index.owner.op).__name__ == "XTensorFromTensor"
        return is_wrapped and index not in self._names and not self._is_selection(index)

    @staticmethod
    def _is_selection(index: Any) -> bool:
        is_mask = index.type.dtype == "bool" and rank_of(index) == 1
        return bool(is_mask or getattr(index.tag, "keeps_labels", False))

    def _is_fixed(self, index: Any) -> bool:
        return set(self.model.basic_RVs).isdisjoint(ancestors([index]))

    def _selected(self, axis: Axis | None, index: Any) -> Axis | None:
        """Apply a slice or a mask to labels. A reversal is the user's own order."""
        if axis is None:
            return None
        if isinstance(index, slice):
            ends = index.start, index.stop, index.step
            index = slice(*(None if each is None else value_of(each).item() for each in ends))
            if index == slice(None):
                return axis
            is_forward = (index.step or 1) > 0
            return axis._replace(labels=axis.labels[index]) if axis.labels and is_forward else None
        if not (axis.labels and self._is_fixed(index)):
            return None
        positions = value_of(index)
        positions = np.flatnonzero(positions) if positions.dtype == bool else positions
        labels = dict(enumerate(axis.labels))
        return axis._replace(labels=tuple(labels.get(i, "?") for i in positions.tolist()))

    def _takes_subjects(self, axis: Axis, index: Any, picked: Axes) -> bool:
        if isinstance(index, slice) or self._is_selection(index):
            taken = picked[0].labels if picked[0] else ()
            return len(taken) < len(axis.labels) and set(self.subjects) <= set(taken)
        if rank_of(index) != 1 or not self._is_fixed(index):
            return False
        return {axis.labels[i] for i in value_of(index)} == set(self.subjects)

    def _lost(self, kind: str, inputs: list[Axes]) -> Axis | None:
        """Mark an unknown operation's axes, unless reading them by position is safe."""
        count = len(self.subjects)
        for axis in (axis for axes in inputs for axis in axes if axis):
            if not axis.labels:
                return axis
            could_be_read = len(axis.labels) == count or self.is_wider(axis)
            if could_be_read and (axis.doubt or list(axis.labels[:count]) != self.subjects):
                doubt = f"takes {axis.source} through {kind}, where its labels cannot be followed"
                return Axis((), axis.source, None, doubt)
        return None


def _but(axis: int, rank: int) -> list[int]:
    return [i for i in range(rank) if i != axis % rank]
