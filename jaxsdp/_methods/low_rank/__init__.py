"""The low-rank method, which keeps X = RRᵀ with few columns in R.

Read the files in this order:

    quadratics    the problem as quadratic functions of R
    state         the records that the loop carries
    steps         one trust-region step, and the measurement of its result
    curvature     the quadratic model of a step
    pinned        constraints that R can keep exactly
    accuracy      the error of a point, and `spectrum`, the proof that S is semidefinite
    method        the start, the ending and the answer
    sizing        the number of columns, and `widening`, the start of new columns
    implicit      derivatives, and `certificate`, a proof of infeasibility
    with_factor   the variants for thin graphs, on `sparse_slack`, `tangent_space` and `free_rows`

`tuning` holds every tuning constant.
"""
