"""A vector of floats for kernels, on which each operation is a SIMD instruction.

Arithmetic and comparisons work lane by lane, and a plain number stands for itself in every lane.
LLVM splits the vector to suit the processor. The functions here take plain numbers too.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
"""The number of lanes."""

type Lanes = Any
"""In a kernel: a vector of WIDTH floats, or of WIDTH truth values."""


class _Vector(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"polyaeppli_lanes_{entry}")


_FLOATS, _FLAGS = _Vector(numba.float64), _Vector(numba.boolean)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        entry = manager.lookup(vector.entry).get_value_type()
        super().__init__(manager, vector, ir.VectorType(entry, WIDTH))


def _common(*kinds: Any) -> Any:
    return _FLOATS if any(isinstance(kind, _Vector) for kind in kinds) else numba.float64


def _convert(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    if not isinstance(target, _Vector):
        return context.cast(builder, value, kind, target)
    if isinstance(kind, _Vector):
        return value
    value = context.cast(builder, value, kind, target.entry)
    vector = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _operands(context: Any, builder: Any, values: Any, kinds: Any, target: Any) -> list[Any]:
    return [_convert(context, builder, *x, target) for x in zip(values, kinds, strict=True)]


def _define(function: Any, operand: _Vector, result: _Vector, emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def typer(_: Any) -> Any:
        return lambda left, right: result if operand in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_operands(context, builder, arguments, signature.args, operand))

    for kinds in itertools.product((_Vector, types.Number, types.Boolean), repeat=2):
        if _Vector in kinds:
            lower_builtin(function, *kinds)(lower)


def _define_operators() -> None:
    arithmetic = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    for kind, instructions in ((_FLOATS, arithmetic), (_FLAGS, {"and": "and_", "or": "or_"})):
        for name, instruction in instructions.items():
            for form in (f"__{name}__", f"__i{name}__"):
                _define(getattr(operator, form), kind, kind, getattr(ir.IRBuilder, instruction))
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():

        def compare(builder: Any, left: Any, right: Any, sign: str = sign) -> Any:
            return builder.fcmp_ordered(sign, left, right)

        _define(getattr(operator, name), _FLOATS, _FLAGS, compare)


_define_operators()


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return the number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[0], number, _FLOATS)

    return _FLOATS(number), emit


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    result = _common(condition, chosen, other)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = _operands(context, builder, arguments[1:], (chosen, other), result)
        return builder.select(arguments[0], *both)

    return result(condition, chosen, other), emit


def _test_of_lanes(sign: str, bits: int) -> Any:
    def test(_: Any, flags: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if flags != _FLAGS:
                return arguments[0]
            word = ir.IntType(WIDTH)
            return builder.icmp_unsigned(sign, builder.bitcast(arguments[0], word), word(bits))

        return numba.boolean(flags), emit

    return intrinsic(test)


any_lane, every_lane = _test_of_lanes("!=", 0), _test_of_lanes("==", -1)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return numba.float64(vector, index), emit


@intrinsic
def with_lane(_: Any, vector: Any, index: Any, number: Any) -> Any:
    """Return the vector with one lane replaced."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(arguments[0], arguments[2], arguments[1])

    return vector(vector, index, numba.float64), emit


def _shift_of_bits(instruction: Callable[..., Any], added: int) -> Any:
    def shift(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word = ir.VectorType(ir.IntType(64), WIDTH) if value == _FLOATS else ir.IntType(64)
            bits = instruction(builder, builder.bitcast(arguments[0], word), word(52))
            return builder.bitcast(builder.or_(bits, word(added)), arguments[0].type)

        return value(value), emit

    return intrinsic(shift)


BIASED = 2.0**52 + 1023
"""The last bits of BIASED + e are the exponent field of 2**e."""

to_exponent_field = _shift_of_bits(ir.IRBuilder.shl, 0)
"""Maps BIASED + e to 2**e, for a whole e from -1022 to 1023. At -1023 it gives 0."""
from_exponent_field = _shift_of_bits(ir.IRBuilder.lshr, (1023 + 52) << 52)
"""Maps a number from 2**e to under 2**(e + 1) to BIASED + e."""


@intrinsic
def vectors_at(_: Any, memory: Any, start: Any) -> Any:
    """Return a pointer to vector number `start` in an array of floats, to be indexed as a list is.

    Vectors are aligned with the cache's lines, so the array needs room for one more than it holds.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, data = ir.IntType(64), context.make_array(memory)(context, builder, arguments[0]).data
        address = builder.add(builder.ptrtoint(data, word), word(8 * WIDTH - 1))
        pointer = context.get_value_type(signature.return_type)
        first = builder.inttoptr(builder.and_(address, word(-8 * WIDTH)), pointer)
        return builder.gep(first, [arguments[1]])

    return types.CPointer(_FLOATS)(memory, start), emit


def _extreme(sign: str) -> Any:
    def extreme(_: Any, left: Any, right: Any) -> Any:
        result = _common(left, right)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = _operands(context, builder, arguments, signature.args, result)
            return builder.select(builder.fcmp_ordered(sign, *both), *both)

        return result(left, right), emit

    return intrinsic(extreme)


maximum, minimum = _extreme(">"), _extreme("<")
