"""Numerical kernels shared by all problem families, which import this as `la`. Nothing here is public."""

# ruff: noqa: F401
from jaxsketch.linalg._batched import from_pairs, gram_times, invert_grams, outer_pairs, solve_grams
from jaxsketch.linalg._cg import conjugate_gradients, implicit_solve
from jaxsketch.linalg._chunks import by_columns, in_batches, in_chunks, largest_divisor, row, with_row
from jaxsketch.linalg._control import (
    freeze,
    select,
    when,
    with_derivative_of,
    with_derivatives,
    with_transpose,
    without_derivative,
)
from jaxsketch.linalg._dense import (
    Forms,
    adjoint,
    cholesky,
    column_dots,
    definite_root,
    dense_svd,
    diagonal,
    eigh,
    epsilon,
    fixing_signs,
    forms_of,
    inner,
    invert_upper,
    is_hermitian,
    magnitude,
    matmul,
    norm,
    norms,
    pivots,
    squared,
)
from jaxsketch.linalg._jacobi import quiet_eigh
from jaxsketch.linalg._lanczos import (
    Krylov,
    LanczosState,
    Multiply,
    Restarted,
    Ritz,
    check_depths,
    extend_krylov,
    extend_lanczos,
    ritz_pairs,
    start_krylov,
    start_lanczos,
    thick_restart_lanczos,
)
from jaxsketch.linalg._loops import by_platform, cond, fori_loop, scan, switch, while_loop
from jaxsketch.linalg._median import rough_median, weighted_median
from jaxsketch.linalg._nystrom import nystrom
from jaxsketch.linalg._orthonormal import orthonormalize
from jaxsketch.linalg._random import (
    below,
    draw_probes,
    high_word,
    normals_from,
    signs_from,
    threefry,
    uniform_below,
    uniform_from,
)
from jaxsketch.linalg._seeds import (
    branch,
    branches,
    derive,
    fractions,
    integers,
    permutation,
    random_place,
    seed_of,
    words,
)
from jaxsketch.linalg._shards import mesh_of, on_shards
