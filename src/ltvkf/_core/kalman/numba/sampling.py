"""Draws of a finished filter's errors, compiled. See `kalman.numpy.sampling`."""

from typing import Any

from ltvkf._core.kalman.diffuse.columns import Columns
from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import piece, scratch, view
from ltvkf._core.kalman.numba.ir.vector import add_product, multiply, subtract_product
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.records import Block
from ltvkf._core.linalg.stacks import Array


def simulate_errors(block: Block, gain: Array, whitener: Array, out: Columns) -> None:
    """As `sampling.simulate_errors`."""
    terms, work = (block.A, block.C, block.GS, block.moves), new_arena(max(out.outputs.shape[2:]))
    _simulate_errors(terms, gain, whitener, tuple(out), work)


@kernel
def _simulate_errors(terms: Any, gains: Array, whiteners: Array, out: Any, work: Array) -> None:
    (As, Cs, GSs, moves), (series, length, n, m) = terms, gains.shape
    predicted, all_filtered, outputs = out
    draws, arena = predicted.shape[3], piece(work, 0, 1, 1)
    white, told = scratch(arena, m, draws), scratch(arena, m, draws)
    for s in range(series):
        for k in range(length):
            X, following = view(predicted, s, k, n, draws), view(predicted, s, k + 1, n, draws)
            filtered, Y = view(all_filtered, s, k, n, draws), view(outputs, s, k, m, draws)
            add_product(Y, Y, view(Cs, s, k, m, n), X)
            subtract_product(filtered, X, view(gains, s, k, n, m), Y)
            if k < moves:
                add_product(following, following, view(As, s, k, n, n), filtered)
                if GSs.shape[1]:
                    whitener = view(whiteners, s, k, m, m)
                    multiply(white, whitener, Y)
                    multiply(told, whitener.T, white)
                    subtract_product(following, following, view(GSs, s, k, n, m), told)
