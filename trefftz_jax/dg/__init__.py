"""The method of Gómez and Moiola (arXiv:2106.04724), formula by formula.

`form` has the integrands of the sesquilinear form, and `norms` those of the norms. `assemble` integrates the
form on the cells of a `Domain`, which gives a slab's matrix and a `Slab`. A `Space` turns coefficients back
into values. `sharing` lets congruent cells share that work, and `forced` iterates the slabs whose equation
the basis does not solve.
"""
