"""Chebyshev interpolation across rows, so that a sum over cells costs rows + steps.

A function f_ik of row i and step k, such as a hazard, depends on the row only through a few
numbers. It can therefore be written as a short sum of products, ``f_ik = sum_r c_kr B_ir``, in
which the basis B depends only on the row and the coefficients c only on the step.

- `coordinates` finds the few numbers of each row.
- `expansion` holds c, and evaluates B.
- `panels` divides the rows among boxes, and finds c in each box to a given tolerance.
- `sums` totals an expansion over the cells that rows survive, by row and by step.

Nothing here knows about a likelihood. See "Chebyshev sums" in docs/method.md.
"""
