"""Kernels that write their own machine code, for those that numba would take too long to compile.

A traced function runs once, when it is compiled, on stand-ins for its arguments. Arithmetic on
them emits LLVM instructions. `for i in loop(n)` emits a loop and `with when(condition)` a branch,
and whatever changes inside those is a `Variable`. The rest is plain Python and costs nothing, so
the code may use classes. It compiles several times as fast as the same loops do through numba.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._core.kalman.numba.ir.jit import CHECKED

_REAL, _INDEX, _FLAG, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.IntType(32)
_SIMD_VECTOR = ir.VectorType(_REAL, 4)
_BUILDER: ContextVar[Any] = ContextVar("builder")
_CONTEXT: ContextVar[Any] = ContextVar("context")


def _shuffle(vector: Any, *lanes: int) -> Any:
    mask = ir.VectorType(_LANE, len(lanes))(list(lanes))
    return _BUILDER.get().shuffle_vector(vector, vector, mask)


def _value(x: Any) -> Any:
    if isinstance(x, Number):
        return x.value
    return {bool: _FLAG, int: _INDEX, float: _REAL}[type(x)](x)


def _as(kind: Any, value: Any) -> Any:
    """The value, four times over if a SIMD vector is wanted."""
    if kind != _SIMD_VECTOR or value.type == _SIMD_VECTOR:
        return value
    first = _BUILDER.get().insert_element(_SIMD_VECTOR(ir.Undefined), value, _LANE(0))
    return _shuffle(first, 0, 0, 0, 0)


def _alike(a: Any, b: Any) -> tuple[Any, Any]:
    a, b = _value(a), _value(b)
    return _as(b.type, a), _as(a.type, b)


def _arithmetic(whole: str, real: str = "", mirrored: bool = False) -> Callable[..., "Number"]:
    def method(self: Any, other: Any) -> "Number":
        a, b = _alike(other, self) if mirrored else _alike(self, other)
        if isinstance(a.type, ir.IntType):
            return Number(getattr(_BUILDER.get(), whole)(a, b))
        return Number(getattr(_BUILDER.get(), real)(a, b, flags=("contract",)))

    return method


def _comparison(symbol: str) -> Any:
    def method(self: Any, other: Any) -> "Number":
        (a, b), builder = _alike(self, other), _BUILDER.get()
        real = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return Number((builder.icmp_signed if a.type == _INDEX else real)(symbol, a, b))

    return method


class Number:
    """A flag, an integer, a float, or a SIMD vector: four floats in a vector register."""

    def __init__(self, value: Any) -> None:
        self._held = value

    @property
    def value(self) -> Any:
        return self._held

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", mirrored=True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", mirrored=True)
    __and__, __or__ = _arithmetic("and_"), _arithmetic("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))

    def __invert__(self) -> "Number":
        return Number(_BUILDER.get().not_(self.value))

    def __abs__(self) -> "Number":
        return apply("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("This is known only when the kernel runs. Use `when` or `where`.")


class Variable(Number):
    """A number that can change. It is read when it is used, so `copy` one to keep its value."""

    def __init__(self, first: Any) -> None:
        self._slot = cgutils.alloca_once_value(_BUILDER.get(), _value(first))

    @property
    def value(self) -> Any:
        return _BUILDER.get().load(self._slot)

    def copy(self) -> Number:
        return Number(self.value)

    def set(self, new: Any) -> Self:
        _BUILDER.get().store(_value(new), self._slot)
        return self

    def __iadd__(self, other: Any) -> Self:  # type: ignore[misc]
        return self.set(self + other)

    def __isub__(self, other: Any) -> Self:  # type: ignore[misc]
        return self.set(self - other)


class SimdIndex(Number):
    """A column and the next three."""


def apply(function: str, *numbers: Any) -> Number:
    """One of LLVM's functions of floats, such as "sqrt"."""
    builder, kind = _BUILDER.get(), ir.FunctionType(_REAL, [_REAL] * len(numbers))
    declared = builder.module.declare_intrinsic(f"llvm.{function}", [_REAL], kind)
    return Number(builder.call(declared, [_value(number) for number in numbers]))


def as_real(whole: Number) -> Number:
    return Number(_BUILDER.get().sitofp(whole.value, _REAL))


def as_whole(real: Number) -> Number:
    return Number(_BUILDER.get().fptosi(real.value, _INDEX))


def call(routine: Callable[..., Any], *arguments: Any) -> Number:
    """One of the `routines`. A `Tensor` stands for its address, and None for a null one."""
    numbers = (x.data if isinstance(x, Tensor) else x for x in arguments)
    values = (_REAL.as_pointer()(None) if x is None else _value(x) for x in numbers)
    return Number(routine(_BUILDER.get(), *values))


def where(condition: Number, a: Any, b: Any) -> Number:
    """a if the condition holds, else b."""
    return Number(_BUILDER.get().select(condition.value, *_alike(a, b)))


def larger(a: Any, b: Any) -> Number:
    return where(a > b, a, b)


def simd_zeros() -> Variable:
    """A SIMD vector of zeros to add to."""
    return Variable(Number(_SIMD_VECTOR(None)))


def total(simd_vector: Number) -> Number:
    """The sum of the four."""
    builder, value = _BUILDER.get(), simd_vector.value
    pair = builder.fadd(_shuffle(value, 0, 1), _shuffle(value, 2, 3))
    return Number(builder.fadd(*(builder.extract_element(pair, _LANE(i)) for i in (0, 1))))


def when(condition: Number) -> Any:
    """The context of what is done only if the condition holds."""
    return _BUILDER.get().if_then(condition.value)


def loop(*limits: Any) -> Iterator[Number]:
    """As `range`, with a positive step. A `Variable` that is the end may be changed to leave."""
    start, stop, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
    builder, entry, first = _BUILDER.get(), _BUILDER.get().block, _value(start)
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(_INDEX)
    index.add_incoming(first, entry)
    builder.cbranch((Number(index) < stop).value, body, end)
    builder.position_at_end(body)
    yield Number(index)
    index.add_incoming(builder.add(index, _INDEX(step), flags=("nsw",)), builder.block)
    builder.branch(test)
    builder.position_at_end(end)


def simd_loop(*limits: Any) -> Iterator[SimdIndex]:
    """A loop over columns, four at a time."""
    return (SimdIndex(j.value) for j in loop(*(0, *limits)[-2:], 4))


def _require(condition: Callable[[], Number]) -> None:
    if CHECKED:
        with when(~condition()):
            _CONTEXT.get().call_conv.return_user_exc(_BUILDER.get(), IndexError, ("in a kernel",))


class Tensor:
    """An array in C order. Too few indices give a part of it, and a `SimdIndex` gives a SIMD
    vector."""

    def __init__(self, data: Number, *shape: Any) -> None:
        self.data, self.shape = data, [Number(_value(size)) for size in shape]

    def _address(self, index: Any) -> tuple[Any, list[Number]]:
        index = index if isinstance(index, tuple) else (index,)
        position, simd_vector = Number(_INDEX(0)), isinstance(index[-1], SimdIndex)
        for axis, size in enumerate(self.shape):
            position = position * size if axis else position
            if axis < len(index):
                i, span = (
                    Number(_value(index[axis])),
                    4 if simd_vector and axis == len(index) - 1 else 1,
                )
                _require(lambda: (i >= 0) & (i + span <= size))  # noqa: B023
                position = position + i if axis else i
        builder = _BUILDER.get()
        address = builder.gep(self.data.value, [position.value], inbounds=True)
        rest = self.shape[len(index) :]
        return builder.bitcast(address, _SIMD_VECTOR.as_pointer()) if simd_vector else address, rest

    def __getitem__(self, index: Any) -> Any:
        address, rest = self._address(index)
        if rest:
            return Tensor(Number(address), *rest)
        return Number(_BUILDER.get().load(address, align=8))

    def __setitem__(self, index: Any, number: Any) -> None:
        address = self._address(index)[0]
        _BUILDER.get().store(_as(address.type.pointee, _value(number)), address, align=8)

    def at(self, series: Any, step: Any) -> Any:
        """The part for a series and a step, where an axis that is too short is shared."""
        index = [where(size > i, i, 0) for i, size in zip((series, step), self.shape, strict=False)]
        return self[tuple(index)] if self.shape[2:] else Tensor(self.data, *self.shape, 1)[*index]


class Arena:
    """Hands out uninitialised parts of an array of floats. Each starts on a line of the cache."""

    def __init__(self, work: Tensor) -> None:
        self._work = work
        address = _BUILDER.get().ptrtoint(work.data.value, _INDEX)
        self._used = (0 - Number(_BUILDER.get().lshr(address, _INDEX(3)))) & 7

    def take(self, *shape: Any, whole: bool = False) -> Tensor:
        """Room for floats, or for `whole` numbers."""
        builder, size = _BUILDER.get(), Number(_INDEX(1))
        for length in shape:
            size = size * length
        data = builder.gep(self._work.data.value, [self._used.value])
        self._used = self._used + ((size + 7) & -8)
        _require(lambda: self._used <= self._work.shape[0])
        return Tensor(Number(builder.bitcast(data, _INDEX.as_pointer()) if whole else data), *shape)


def _stand_in(kind: Any, value: Any) -> Any:
    builder = _BUILDER.get()
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_stand_in, kind, cgutils.unpack_tuple(builder, value)))
    if isinstance(kind, types.Array):
        if kind.layout != "C" or kind.dtype != types.float64:
            raise TypeError(f"A traced kernel takes floats in C order, but was given {kind}.")
        array = _CONTEXT.get().make_array(kind)(_CONTEXT.get(), builder, value)
        return Tensor(Number(array.data), *map(Number, cgutils.unpack_tuple(builder, array.shape)))
    return Number(value)


def traced(function: Callable[..., Number]) -> Any:
    """A function that returns an integer, for a kernel to call with a tuple of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Unrolling loops of unknown length would triple the time to compile, for little.
        builder.function.attributes.add("optsize")
        tokens = _BUILDER.set(builder), _CONTEXT.set(context)
        try:
            return function(*_stand_in(signature.args[0], args[0])).value
        finally:
            for token in tokens:
                token.var.reset(token)

    return intrinsic(lambda typing, arguments: (types.int64(arguments), generate))
