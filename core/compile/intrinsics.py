"""Operations for kernels that Python cannot spell, written in LLVM's intermediate representation (IR).

Numba translates Python into IR, and LLVM translates that into machine code. An *intrinsic* supplies the IR itself.
Each function here is called at compile time with the *types* of its arguments. It returns a signature, and a function
`emit` that writes the instructions. Inside a kernel it is called like any other function, without the first argument.

This is the lowest level of Numba that we touch, and the likeliest to change between its releases, so each intrinsic
says what it gains.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def branchless_select(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Give `if_true if condition else if_false` as one instruction, with both values already computed.

    Python's conditional expression compiles to a jump. A loop without jumps can be vectorised, so that one
    instruction serves several replicates or points.
    """
    result_type = typing_context.unify_types(types.unliteral(if_true), types.unliteral(if_false))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return result_type(types.boolean, result_type, result_type), emit


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of numbers and arrays, and return its integer result.

    This lets one compiled engine serve every model. The engine is given the address of the model's rate function as
    a plain integer, so only that small function is compiled anew. An array is passed as a pointer to its data.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address_value, tuple_value = args
        values = []
        for position, argument_type in enumerate(signature.args[1]):
            value = builder.extract_value(tuple_value, position)
            if isinstance(argument_type, types.Array):
                value = context.make_array(argument_type)(context, builder, value).data
            values.append(value)
        prototype = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(address_value, prototype.as_pointer()), values)

    return types.int64(types.int64, arguments), emit


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Give `a * b + c`, in one fused instruction where the processor has it.

    Numba fuses only under `fastmath`, which would apply to a whole kernel and change the rounding of all of it.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = ir.DoubleType()
        prototype = ir.FunctionType(real, [real] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [real], prototype), args)

    return types.float64(types.float64, types.float64, types.float64), emit


def _emit_bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def as_float(typing_context: Any, bits: Any) -> Any:
    """Read 64 bits as a float. It costs nothing and vectorises, so random bits become a uniform number cheaply."""
    return types.float64(types.uint64), _emit_bitcast


@intrinsic
def as_bits(typing_context: Any, value: Any) -> Any:
    """Read a float as its 64 bits, which parts its exponent from its fraction without a call to a library."""
    return types.uint64(types.float64), _emit_bitcast


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring `array[index]` into its cache. An index past the end does no harm.

    Work on a large population mostly waits for memory, and this starts a read early.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array_value, index_value = args
        pointer, int32 = ir.IntType(8).as_pointer(), ir.IntType(32)
        element = builder.gep(context.make_array(array)(context, builder, array_value).data, [index_value])
        prototype = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
        for_reading, keep_close, data_cache = int32(0), int32(3), int32(1)
        builder.call(function, [builder.bitcast(element, pointer), for_reading, keep_close, data_cache])

    return types.void(array, types.int64), emit
