"""The method of Gómez and Moiola (arXiv:2106.04724), formula by formula.

`form` has the integrands and `norms` the norms. `assemble` integrates the first into a `Slab`, on the
cells of a `Domain`; a `Space` turns coefficients back into values. How congruent cells share that work
is the business of `sharing` alone.
"""
