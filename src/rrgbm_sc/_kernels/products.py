"""Thin matrix products inside a tile, in registers.

BLAS copies its operands into a layout of its own, which for a handful of columns takes three times as long as the
arithmetic. These routines are written in LLVM's portable vectors, and so have no code for any one processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .elementary import kernel

LANES = 8
#: `combine` works on blocks of this shape, and `dots` on rows padded to these columns. Twelve vectors of sums and four
#: operands fill the sixteen registers of AVX2.
ROWS, COLUMNS = 4, 3 * LANES

_FLOAT, _WORD = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)


class _Emitter:
    """Loads, stores and twelve running sums. Addresses are in bytes."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self._fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        self.sums = [[cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(3)] for _ in range(ROWS)]

    def at(self, address: Any, index: Any, stride: Any) -> Any:
        index, stride = (address.type(x) if isinstance(x, int) else x for x in (index, stride))
        return self.builder.add(address, self.builder.mul(index, stride))

    def load(self, address: Any, kind: Any = _VECTOR) -> Any:
        return self.builder.load(self.builder.inttoptr(address, kind.as_pointer()), align=4)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.inttoptr(address, value.type.as_pointer()), align=4)

    def accumulate(self, row: int, left: Any, rights: list[Any]) -> None:
        for total, right in zip(self.sums[row], rights, strict=True):
            self.builder.store(self.builder.call(self._fused, [left, right, self.builder.load(total)]), total)

    def repeat(self, value: Any) -> Any:
        return self.shuffle(self.builder.insert_element(_VECTOR(None), value, _WORD(0)), [0] * LANES)

    def shuffle(self, vector: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, LANES)(lanes))


@intrinsic
def _combine_block(_: Any, a: Any, a_step: Any, b: Any, b_step: Any, n: Any, out: Any, out_step: Any, add: Any) -> Any:
    """out[r, :COLUMNS] = Σ_k a[r][k] b[k, :COLUMNS], or += that, for the ROWS addresses in `a`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, a_step, b, b_step, n, out, out_step, add = arguments
        emit = _Emitter(builder)
        places = [[emit.at(emit.at(out, r, out_step), c, 4 * LANES) for c in range(3)] for r in range(ROWS)]
        pairs = [pair for r in range(ROWS) for pair in zip(emit.sums[r], places[r], strict=True)]
        with builder.if_then(add):
            for total, place in pairs:
                builder.store(emit.load(place), total)
        with cgutils.for_range(builder, n) as loop:
            rights = [emit.load(emit.at(emit.at(b, loop.index, b_step), c, 4 * LANES)) for c in range(3)]
            for r in range(ROWS):
                value = emit.load(emit.at(builder.extract_value(rows, r), loop.index, a_step), _FLOAT)
                emit.accumulate(r, emit.repeat(value), rights)
        for total, place in pairs:
            emit.store(builder.load(total), place)
        return context.get_dummy_value()

    return types.void(types.UniTuple(types.int64, ROWS), *[types.int64] * 6, types.boolean), generate


@intrinsic
def _dots_block(_: Any, a: Any, b: Any, n: Any, out: Any) -> Any:
    """out[3r + c] = a[r] · b[c] over n vectors, for the ROWS addresses in `a` and the three in `b`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, n, out = arguments
        emit = _Emitter(builder)
        with cgutils.for_range(builder, n) as loop:
            rights = [emit.load(emit.at(builder.extract_value(b, c), loop.index, 4 * LANES)) for c in range(3)]
            for r in range(ROWS):
                emit.accumulate(r, emit.load(emit.at(builder.extract_value(a, r), loop.index, 4 * LANES)), rights)
        for position, total in enumerate(total for row in emit.sums for total in row):
            value = builder.load(total)
            for half in (4, 2, 1):
                value = builder.fadd(value, emit.shuffle(value, [lane ^ half for lane in range(LANES)]))
            emit.store(builder.extract_element(value, _WORD(0)), emit.at(out, position, 4))
        return context.get_dummy_value()

    return types.void(types.UniTuple(types.int64, ROWS), types.UniTuple(types.int64, 3), *[types.int64] * 2), generate


@intrinsic
def add_multiple(_: Any, factor: Any, source: Any, target: Any) -> Any:
    """target[:LANES] += factor × source[:LANES], for two addresses of float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, source, target = arguments
        emit = _Emitter(builder)
        emit.store(builder.fadd(emit.load(target), builder.fmul(emit.repeat(factor), emit.load(source))), target)
        return context.get_dummy_value()

    return types.void(types.float32, types.int64, types.int64), generate


@kernel
def combine(a: Any, b: Any, out: Any, add: bool) -> None:
    """out = a @ b, or out += a @ b, in float32.

    The rows of `b` and `out` must be contiguous, and `b` a multiple of COLUMNS wide. `out` must have room for a
    multiple of ROWS rows; the surplus ones repeat the last.
    """
    first, step, last = np.int64(a.ctypes.data), a.strides[0], a.shape[0] - 1
    source, target = np.int64(b.ctypes.data), np.int64(out.ctypes.data)
    for column in range(0, 4 * b.shape[1], 4 * COLUMNS):
        for r in range(0, last + 1, ROWS):
            rows = (
                first + step * r,
                first + step * min(r + 1, last),
                first + step * min(r + 2, last),
                first + step * min(r + 3, last),
            )
            place = target + column + r * out.strides[0]
            _combine_block(rows, a.strides[1], source + column, b.strides[0], len(b), place, out.strides[0], add)


@kernel
def dots(a: Any, b: Any, out: Any) -> None:
    """out += a @ b.T, in float32. The rows of `a` and `b` must be contiguous, and a multiple of COLUMNS long."""
    block = np.empty(3 * ROWS, np.float32)
    left, a_step, a_last = np.int64(a.ctypes.data), a.strides[0], len(a) - 1
    right, b_step, b_last = np.int64(b.ctypes.data), b.strides[0], len(b) - 1
    for c in range(0, len(b), 3):
        columns = right + b_step * c, right + b_step * min(c + 1, b_last), right + b_step * min(c + 2, b_last)
        for r in range(0, len(a), ROWS):
            rows = (
                left + a_step * r,
                left + a_step * min(r + 1, a_last),
                left + a_step * min(r + 2, a_last),
                left + a_step * min(r + 3, a_last),
            )
            _dots_block(rows, columns, a.shape[1] // LANES, np.int64(block.ctypes.data))
            for i in range(min(ROWS, len(a) - r)):
                for j in range(min(3, len(b) - c)):
                    out[r + i, c + j] += block[3 * i + j]
