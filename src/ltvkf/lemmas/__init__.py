"""The matrix lemmas behind the stability and error bounds, checked on given numbers.

They are those of Zhang and Zhang (2019), of Patel and Toda's appendix, and of Kelly and
Anderson's (1971).
"""

from ltvkf.lemmas._inverses import (
    block_inverse,
    inverse_dominates_block_inverse,
    inversion_reverses_order,
    prediction_loses_information,
    schur_complement_decides_definite,
    schur_complement_decides_semidefinite,
)
from ltvkf.lemmas._norms import (
    diagonal_blocks_bound_coupling,
    frobenius_norm_bounds_gain,
    integral_schwarz,
    norm_dominates_matrix,
    norm_is_submultiplicative,
    reverse_triangle,
    trace_of_product_bounded,
    trace_of_quotient_bounded,
    weighted_norm_bounds_eigenvalues,
)
from ltvkf.lemmas._order import Comparison, Verdict, loewner

__all__ = [
    "Comparison",
    "Verdict",
    "block_inverse",
    "diagonal_blocks_bound_coupling",
    "frobenius_norm_bounds_gain",
    "integral_schwarz",
    "inverse_dominates_block_inverse",
    "inversion_reverses_order",
    "loewner",
    "norm_dominates_matrix",
    "norm_is_submultiplicative",
    "prediction_loses_information",
    "reverse_triangle",
    "schur_complement_decides_definite",
    "schur_complement_decides_semidefinite",
    "trace_of_product_bounded",
    "trace_of_quotient_bounded",
    "weighted_norm_bounds_eigenvalues",
]
