"""Write SIMD kernels as ordinary Python arithmetic.

Arithmetic on a `Value` emits LLVM instructions. A kernel is thus written once, as if for one
particle, and runs on `Kernel.width` lanes at a time. Python floats stay floats, so structural
zeros and ones cost nothing; LLVM then shares subexpressions and hoists loop invariants. Every lane
gets the same instructions, so a result never depends on which lane computed it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from pymc_sdemem.native.structs import WORD, Struct, word_pointer

DOUBLE = ir.DoubleType()
INDEX = ir.IntType(32)


def _is(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number


def _binary(on_floats: str, on_integers: str) -> Callable[[Any, Any], Any]:
    def emit(left: Any, right: Any) -> Any:
        if not all(isinstance(side, Value | int | float) for side in (left, right)):
            return NotImplemented
        like = left if isinstance(left, Value) else right
        builder, (a, b) = like.kernel.builder, like.kernel.conform(left, right)
        if not like.is_float:
            return Value(like.kernel, getattr(builder, on_integers)(a, b))
        return Value(like.kernel, getattr(builder, on_floats)(a, b, flags=["contract"]))

    return emit


_add, _subtract = _binary("fadd", "add"), _binary("fsub", "sub")
_multiply, _divide = _binary("fmul", "mul"), _binary("fdiv", "sdiv")


def _comparison(symbol: str) -> Callable[[Any, Any], Any]:
    def emit(left: "Value", right: Any) -> "Value":
        builder = left.kernel.builder
        compare = builder.fcmp_ordered if left.is_float else builder.icmp_signed
        return Value(left.kernel, compare(symbol, *left.kernel.conform(left, right)))

    return emit


class Value:
    """A double, an integer or a mask in a kernel: one for all lanes, or one per lane."""

    #: The array and the index from which it was loaded, if that memory never changes.
    place: Any = None

    def __init__(self, kernel: "Kernel", value: ir.Value) -> None:
        self.kernel, self.ir = kernel, value
        self.is_float = getattr(value.type, "element", value.type) == DOUBLE

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else _add(self, other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else _subtract(self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if _is(other, 0) else _subtract(other, self)

    def __mul__(self, other: Any) -> Any:
        return other if _is(other, 0) else self if _is(other, 1) else _multiply(self, other)

    def __truediv__(self, other: Any) -> Any:
        return self if _is(other, 1) else _divide(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return other if _is(other, 0) else _divide(other, self)

    def __neg__(self) -> "Value":
        builder = self.kernel.builder
        return Value(self.kernel, (builder.fneg if self.is_float else builder.neg)(self.ir))

    def __invert__(self) -> "Value":
        return self ^ -1

    def __bool__(self) -> bool:
        raise TypeError("Lanes cannot branch; use select.")

    __radd__, __rmul__ = __add__, __mul__
    __and__ = __rand__ = _binary("", "and_")
    __or__ = __ror__ = _binary("", "or_")
    __xor__ = __rxor__ = _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def _typed(self, element: ir.Type) -> ir.Type:
        is_vector = isinstance(self.ir.type, ir.VectorType)
        return ir.VectorType(element, self.kernel.width) if is_vector else element

    def reinterpret(self) -> "Value":
        """Read a double's bits as an integer, or an integer's as a double."""
        kind = self._typed(WORD if self.is_float else DOUBLE)
        return Value(self.kernel, self.kernel.builder.bitcast(self.ir, kind))

    def to_float(self) -> "Value":
        """Convert an integer to a double."""
        return Value(self.kernel, self.kernel.builder.sitofp(self.ir, self._typed(DOUBLE)))

    def largest(self) -> "Value":
        """Return, as one integer, the largest of the lanes' doubles, which must be whole."""
        kernel, vector = self.kernel, self.kernel.spread(self)
        name = f"llvm.vector.reduce.fmax.v{kernel.width}f64"
        reduce = kernel.declare(name, DOUBLE, [vector.type])
        return Value(kernel, kernel.builder.fptosi(kernel.builder.call(reduce, [vector]), WORD))

    def intrinsic(self, name: str, *others: Any) -> "Value":
        """Apply one of LLVM's own functions, such as ``sqrt``, in each lane."""
        kernel = self.kernel
        vectors = [kernel.spread(each) for each in (self, *others)]
        kinds = [vector.type for vector in vectors]
        function = kernel.declare(f"llvm.{name}.v{kernel.width}f64", kinds[0], kinds)
        return Value(kernel, kernel.builder.call(function, vectors))

    def to_single(self) -> "Value":
        """Round a double to the nearest number of single precision."""
        builder = self.kernel.builder
        single = builder.fptrunc(self.ir, self._typed(ir.FloatType()))
        return Value(self.kernel, builder.fpext(single, self.ir.type))


def select(mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values in each lane."""
    if not isinstance(mask, Value):
        return if_true if mask else if_false
    if isinstance(if_true, float) and _is(if_false, if_true):
        return if_true
    kernel = mask.kernel
    like = next((side for side in (if_true, if_false) if isinstance(side, Value)), None)
    sides = [kernel.spread(side, like) for side in (if_true, if_false)]
    return Value(kernel, kernel.builder.select(mask.ir, *sides))


class Array:
    """An array field of a struct, as a kernel sees it."""

    def __init__(self, kernel: "Kernel", data: ir.Value, shape: list[Any]) -> None:
        self.kernel, self.data, self.shape = kernel, data, shape

    def _offset(self, index: Any) -> Any:
        offset = 0
        for position, length in zip(
            index if isinstance(index, tuple) else (index,), self.shape, strict=True
        ):
            offset = offset * length + position
        return offset

    def _pointer(self, offset: Any) -> ir.Value:
        position = offset.ir if isinstance(offset, Value) else WORD(offset)
        return self.kernel.builder.gep(self.data, [position])

    def _block(self, index: Any) -> ir.Value:
        kind = ir.VectorType(self.data.type.pointee, self.kernel.width)
        return self.kernel.builder.bitcast(self._pointer(self._offset(index)), kind.as_pointer())

    def __getitem__(self, index: Any) -> Value:
        """Load consecutive elements, one per lane."""
        return Value(self.kernel, self.kernel.builder.load(self._block(index), align=8))

    def __setitem__(self, index: Any, value: Any) -> None:
        """Store consecutive elements, one per lane."""
        self.kernel.builder.store(self.kernel.spread(value), self._block(index), align=8)

    def fixed(self, *index: Any) -> Value:
        """Load as indexing does, from memory that the kernel leaves as it is."""
        value = self[index]
        value.place = self, index
        return value

    def one(self, index: Any) -> Value:
        """Load one element, for all lanes."""
        return Value(self.kernel, self.kernel.builder.load(self._pointer(self._offset(index))))

    def gather(self, index: Any, offsets: Value) -> Value:
        """Load, in each lane, the double that lies that lane's offset beyond `index`."""
        start = Value(self.kernel, self._pointer(self._offset(index)))
        return self.kernel.inline(_gather, start, offsets)


def _gather(start: Value, offsets: Value) -> Value:
    builder = start.kernel.builder
    return start.kernel.each_lane(lambda at: builder.load(builder.gep(start.ir, [at])), offsets)


class Fields:
    """The fields of a struct, as a kernel sees them. Each is read when the kernel starts."""

    def __init__(self, kernel: "Kernel", struct: type[Struct], header: ir.Value) -> None:
        self._kernel, self._struct, self._header = kernel, struct, header

    def __getattr__(self, name: str) -> Any:
        kernel, (offset, kind) = self._kernel, self._struct.fields[name]

        def word(shift: int, element: ir.Type) -> ir.Value:
            pointer = word_pointer(kernel.builder, self._header, offset + shift, element)
            return kernel.builder.load(pointer)

        element = DOUBLE if getattr(kind, "dtype", kind) == types.float64 else WORD
        with kernel.builder.goto_entry_block():
            if isinstance(kind, types.Array):
                shape = [Value(kernel, word(1 + axis, WORD)) for axis in range(kind.ndim)]
                self.__dict__[name] = Array(kernel, word(0, element.as_pointer()), shape)
            else:
                self.__dict__[name] = Value(kernel, word(0, element))
        return self.__dict__[name]


class Loop(NamedTuple):
    """The blocks of a loop, and its index and carried values: within it, and after it."""

    before: ir.Block
    test: ir.Block
    inside: ir.Block
    end: ir.Block
    after: ir.Block
    phis: list[ir.PhiInstr]
    exits: list[ir.PhiInstr]
    is_branch: bool = False  # whether it has at most one pass


class Opaque(NamedTuple):
    """Values whose instructions do not show how they depend on some arguments.

    ``pull(arguments, slopes, i)`` adds up the results' derivatives by argument i, times the slopes.
    """

    results: Sequence[Value]
    arguments: Sequence[Any]
    pull: Callable[[list[Any], list[Any], int], Any]


class Kernel:
    """A C function ``void(struct*, record, lanes)`` under construction.

    Parameters
    ----------
    struct
        The class of the struct that holds the kernel's inputs and outputs.
    width
        Lanes per instruction. Arrays over lanes must be padded to a multiple of it.
    """

    def __init__(self, struct: type[Struct], width: int) -> None:
        self.width, self.module = width, ir.Module()
        #: The address of each outside function that the kernel calls, by symbol.
        self.symbols: dict[str, int] = {}
        prototype = ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), WORD, WORD])
        function = ir.Function(self.module, prototype, "kernel")
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.fields: Any = Fields(self, struct, function.args[0])
        self.record, self._lanes = (Value(self, argument) for argument in function.args[1:])
        #: The lanes at work, from the first of the present block on. The rest are padding.
        self.lanes_left = self._lanes
        #: The doubles that the struct's field ``scratch`` must have.
        self.scratch = 0
        #: What `adjoint` needs to know, and the doubles in one frame of each of its loops.
        self.loops: list[Loop] = []
        self.opaque: list[Opaque] = []
        self.frames = 0

    def reserve(self, count: int) -> int:
        """Set aside scratch for so many values, and return where it starts."""
        self.scratch += count * self.width
        return self.scratch - count * self.width

    def constants(self, numbers: Sequence[float]) -> Array:
        """Make an array of doubles, or of integers if the first number is one."""
        kind = ir.ArrayType(WORD if isinstance(numbers[0], int) else DOUBLE, len(numbers))
        table = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("table"))
        table.initializer, table.global_constant, table.linkage = kind(numbers), True, "private"
        return Array(self, table.gep([INDEX(0), INDEX(0)]), [len(numbers)])

    def lane_numbers(self) -> Value:
        """Number the lanes of a block."""
        return Value(self, ir.VectorType(WORD, self.width)(list(range(self.width))))

    def is_first_record(self) -> Value:
        """Return the integer 1 at the first record, and else 0."""
        return Value(self, self.builder.zext(self.record.equals(0).ir, WORD))

    def over_lanes(self, body: Callable[[Value], None]) -> "Kernel":
        """Finish the kernel with a loop that runs ``body(first_lane)`` for each block of lanes."""

        def block(index: Value, carried: list[Any]) -> list[Any]:
            self.lanes_left = self._lanes - index * self.width
            body(index * self.width)
            return carried

        self.repeat((self._lanes + (self.width - 1)) / self.width, block, [])
        self.builder.ret_void()
        return self

    def repeat(
        self,
        count: Value | int,
        body: Callable[[Value, list[Any]], list[Any]],
        carried: list[Any],
        is_unfinished: Callable[[list[Any]], Value] | None = None,
    ) -> list[Any]:
        """Emit ``for index in range(count): carried = body(index, carried)``.

        The loop ends early once ``is_unfinished(carried)`` holds in no lane.
        """
        builder = self.builder
        starts = [WORD(0), *(self.spread(value) for value in carried)]
        before = builder.block
        test, inside, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        phis = [builder.phi(start.type) for start in starts]
        index, *current = (Value(self, phi) for phi in phis)
        goes_on = index < count
        if is_unfinished:
            goes_on &= select(is_unfinished(current), 1.0, 0.0).largest() > 0
        builder.cbranch(goes_on.ir, inside, after)
        builder.position_at_end(inside)
        results = [self.spread(value) for value in body(index, list(current))]
        for phi, start, result in zip(phis, starts, [(index + 1).ir, *results], strict=True):
            phi.add_incoming(start, before)
            phi.add_incoming(result, builder.block)
        end = builder.branch(test).parent
        builder.position_at_end(after)
        exits = [builder.phi(phi.type) for phi in phis]
        for last, phi in zip(exits, phis, strict=True):
            last.add_incoming(phi, test)
        self.loops.append(Loop(before, test, inside, end, after, phis, exits))
        return [Value(self, last) for last in exits[1:]]

    def if_any(self, mask: Value, body: Callable[[], Any]) -> Any:
        """Emit ``body()`` if the mask holds in any lane, and otherwise zero."""
        (result,) = self.repeat(1, lambda *_: [body()], [0.0], lambda _: mask)
        self.loops[-1] = self.loops[-1]._replace(is_branch=True)
        return result

    def spread(self, value: Any, like: Value | None = None) -> ir.Value:
        """Give every lane `value`. A Python number becomes a double, or takes `like`'s type."""
        if not isinstance(value, Value):
            kind = DOUBLE if like is None else getattr(like.ir.type, "element", like.ir.type)
            value = float(value) if kind == DOUBLE else value
            return ir.VectorType(kind, self.width)([kind(value)] * self.width)
        if isinstance(value.ir.type, ir.VectorType):
            return value.ir
        empty = ir.VectorType(value.ir.type, self.width)(ir.Undefined)
        first = self.builder.insert_element(empty, value.ir, INDEX(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(INDEX, self.width)(None))

    def conform(self, *values: Any) -> list[ir.Value]:
        """Bring operands, at least one of them a `Value`, to one type."""
        known = [value for value in values if isinstance(value, Value)]
        if any(isinstance(value.ir.type, ir.VectorType) for value in known):
            return [self.spread(value, known[0]) for value in values]
        kind = known[0].ir.type
        return [value.ir if isinstance(value, Value) else kind(value) for value in values]

    def each_lane(self, emit: Callable[..., ir.Value], *values: Any) -> Value:
        """Apply scalar instructions lane by lane, giving doubles."""
        vectors = [self.spread(value) for value in values]
        result = ir.VectorType(DOUBLE, self.width)(ir.Undefined)
        for lane in map(INDEX, range(self.width)):
            scalar = emit(*(self.builder.extract_element(vector, lane) for vector in vectors))
            result = self.builder.insert_element(result, scalar, lane)
        return Value(self, result)

    def declare(self, name: str, result: ir.Type, arguments: Sequence[ir.Type]) -> ir.Function:
        """Declare an outside function that has no side effects."""
        if name not in self.module.globals:
            function = ir.Function(self.module, ir.FunctionType(result, arguments), name)
            function.attributes.add("readnone")
            function.attributes.add("nounwind")
        return self.module.globals[name]

    def inline(self, body: Callable[..., Value], *arguments: Value) -> Value:
        """Emit `body` once as a function that LLVM inlines, which keeps the module's text short."""
        name = body.__name__
        if name not in self.module.globals:
            vector = ir.VectorType(DOUBLE, self.width)
            prototype = ir.FunctionType(vector, [argument.ir.type for argument in arguments])
            function = ir.Function(self.module, prototype, name)
            function.linkage = "internal"
            function.attributes.add("alwaysinline")
            outer, self.builder = self.builder, ir.IRBuilder(function.append_basic_block())
            self.builder.ret(body(*(Value(self, argument) for argument in function.args)).ir)
            self.builder = outer
        values = [argument.ir for argument in arguments]
        return Value(self, self.builder.call(self.module.globals[name], values))
