"""SIMD vectors of float64 for numba, as LLVM intrinsics.

numba's own vectoriser cannot keep a vector in a register from one loop to the next. The
functions here work only inside compiled code. They take an address, or index a flat,
contiguous array, and check no bounds.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

#: Values in a vector: a register of 512 bits with AVX-512, or else of 256. The width
#: follows numba's target CPU, which need not be the host's, since cached code is looked
#: up by that target.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


register_model(_VectorType)(_VectorModel)
_VECTOR = _VectorType("xsbss_vector")


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a vector pointer to ``array[index]``, for an intrinsic's first arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(array.data, [arguments[1]])
    return builder.bitcast(address, _LLVM_VECTOR.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _VECTOR(array, types.intp), generate


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _pointer(context, builder, signature, arguments), align=8
        )

    return types.void(array, types.intp, _VECTOR), generate


def _repeat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _LLVM_VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, arguments[0], cgutils.int32_t(lane))
        return vector

    return _VECTOR(types.float64), generate


def _add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[1:], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), generate


def _multiply(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return _VECTOR(_VECTOR, _VECTOR), generate


def _divide(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _VECTOR(_VECTOR, _VECTOR), generate


def _minimum(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _VECTOR(_VECTOR, _VECTOR), generate


def _root(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = (
            ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR]),
            f"llvm.sqrt.v{WIDTH}f64",
        )
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, name), arguments
        )

    return _VECTOR(_VECTOR), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _hint(builder, _pointer(context, builder, signature, arguments))

    return types.void(array, types.intp), generate


def _prefetch_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _hint(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t))

    return types.void(types.intp), generate


def _hint(builder: Any, pointer: Any) -> None:
    """Emit a prefetch of the memory at ``pointer``."""
    # The options mean: for reading, into the L2 cache, as data. A prefetch cannot
    # fault.
    options = map(cgutils.int32_t, (0, 2, 1))
    values = [builder.bitcast(pointer, cgutils.voidptr_t), *options]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    hint = builder.module.declare_intrinsic("llvm.prefetch", kind.args[:1], kind)
    builder.call(hint, values)


def _loader(kind: Any, vector: bool) -> Any:
    """Make an intrinsic that loads a vector or a scalar of type ``kind``, as float64."""

    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = context.get_value_type(kind)
            stored = ir.VectorType(stored, WIDTH) if vector else stored
            pointer = builder.inttoptr(arguments[0], stored.as_pointer())
            # An array that came from another worker may start at any byte.
            values = builder.load(pointer, align=1)
            return builder.fpext(values, context.get_value_type(signature.return_type))

        return (_VECTOR if vector else types.float64)(types.intp), generate

    return intrinsic(typed)


def _pointer_to(kind: Any) -> Any:
    """Make an intrinsic that casts an address to a pointer to values of type ``kind``."""

    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            target = context.get_value_type(signature.return_type)
            return builder.inttoptr(arguments[0], target)

        return types.CPointer(kind)(types.intp), generate

    return intrinsic(typed)


def _unless_nan(_: Any, vector: Any, marks: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        known = builder.fcmp_ordered("ord", arguments[1], arguments[1])
        return builder.select(known, arguments[0], _LLVM_VECTOR([0.0] * WIDTH))

    return _VECTOR(_VECTOR, _VECTOR), generate


def _total(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = map(cgutils.int32_t, range(WIDTH))
        return reduce(
            builder.fadd, [builder.extract_element(*arguments, i) for i in lanes]
        )

    return types.float64(_VECTOR), generate


load: Callable[[Any, int], Any] = intrinsic(_load)
store: Callable[[Any, int, Any], None] = intrinsic(_store)
#: A vector with the same value in every lane.
repeat: Callable[[float], Any] = intrinsic(_repeat)
#: ``total + a * b``, as a fused multiply-add where the processor has one.
add_product: Callable[[Any, Any, Any], Any] = intrinsic(_add_product)
multiply: Callable[[Any, Any], Any] = intrinsic(_multiply)
divide: Callable[[Any, Any], Any] = intrinsic(_divide)
minimum: Callable[[Any, Any], Any] = intrinsic(_minimum)
root: Callable[[Any], Any] = intrinsic(_root)
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
prefetch_at: Callable[[int], None] = intrinsic(_prefetch_at)
#: The first vector, with 0 where the second is NaN.
unless_nan: Callable[[Any, Any], Any] = intrinsic(_unless_nan)
#: The sum of a vector's lanes.
total: Callable[[Any], float] = intrinsic(_total)
#: Load float32 (single) or float64 (double) values from an address, as float64. The
#: plural names load a vector, and the singular names one value.
load_singles: Callable[[int], Any] = _loader(types.float32, vector=True)
load_doubles: Callable[[int], Any] = _loader(types.float64, vector=True)
load_single: Callable[[int], float] = _loader(types.float32, vector=False)
load_double: Callable[[int], float] = _loader(types.float64, vector=False)
#: An indexable pointer to the float32 or float64 values at an aligned address.
singles_at: Callable[[int], Any] = _pointer_to(types.float32)
doubles_at: Callable[[int], Any] = _pointer_to(types.float64)
