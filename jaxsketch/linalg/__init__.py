"""Numerical kernels shared by all problem families, which import this as `la`. Nothing here is public."""

# ruff: noqa: F401
from jaxsketch.linalg._batched import from_pairs, gram_times, invert_grams, outer_pairs, solve_grams
from jaxsketch.linalg._cg import (
    CGState,
    cg_goes_on,
    cg_result,
    cg_step,
    conjugate_gradients,
    implicit_solve,
    restart_cg,
    run_cg,
    start_cg,
)
from jaxsketch.linalg._chunks import by_columns, in_batches, in_chunks, largest_divisor, row, with_row
from jaxsketch.linalg._control import (
    Inner,
    bounded_loop,
    freeze,
    nested_loops,
    select,
    unswitched,
    when,
    with_derivative_of,
    with_derivatives,
    with_transpose,
    without_derivative,
)
from jaxsketch.linalg._data_products import (
    coarseness,
    data_inner,
    data_matmul,
    full_precision,
    in_pieces,
    may_round,
    rounding_vectors,
    stays_half,
    users_precision,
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
    invert_upper,
    is_hermitian,
    magnitude,
    norm,
    norms,
    pivots,
    squared,
)
from jaxsketch.linalg._jacobi import quiet_eigh, square_svd
from jaxsketch.linalg._lanczos import (
    Krylov,
    LanczosState,
    Multiply,
    Ritz,
    check_depths,
    extend_krylov,
    extend_lanczos,
    lanczos_step,
    lanczos_sum,
    ritz_pairs,
    start_krylov,
    start_lanczos,
    weight_at_zero,
)
from jaxsketch.linalg._loops import cond, fori_loop, scan, switch, while_loop
from jaxsketch.linalg._median import rough_median, weighted_median
from jaxsketch.linalg._nystrom import nystrom
from jaxsketch.linalg._orthonormal import orthonormalize
from jaxsketch.linalg._platforms import (
    Blocks,
    by_platform,
    for_platform,
    host_platform,
    may_be_on_cpu,
    memory_budget,
    search_batches,
    share_of_budget,
)
from jaxsketch.linalg._positions import positions
from jaxsketch.linalg._products import inner, matmul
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
from jaxsketch.linalg._restarts import Restarted, thick_restart_lanczos, two_pass_lanczos
from jaxsketch.linalg._seeds import (
    branch,
    branches,
    derive,
    fractions,
    integers,
    noise_like,
    permutation,
    random_place,
    seed_of,
    words,
)
from jaxsketch.linalg._shards import free_axes, mesh_of, on_shards
from jaxsketch.linalg._ties import sharded_like, tied
from jaxsketch.linalg._tree_array import (
    Block,
    Rows,
    TreeArray,
    columns_at,
    count_rows,
    each,
    first_rows,
    grouped,
    hstack,
    in_form,
    is_tree_array,
    joined,
    on_columns,
    pad_columns,
    rows_of,
    split_columns,
    ungrouped,
    where,
    with_columns,
    zeros,
    zeros_like,
)
