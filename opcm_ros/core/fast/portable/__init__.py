"""A window's steps in plain JAX, for a GPU. It is also the shortest statement of the solver.

A window is `carry`; then for each step `plan_warp`, `find` (the pass over the events),
`build_system`, `solve` and `take_step`; and last `read_out`.
"""
