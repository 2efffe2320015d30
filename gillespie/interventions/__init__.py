"""Interventions in the count process: at a given time, a random number of people move all at once.

`core/lowering/interventions.py` says what an intervention means. Each time at which one happens is a restart of the
walk in `../stops.py`, so no leap or event steps over it.

Reading order:

1. `table.py` lays the interventions out in arrays, and names the random stream of each.
2. `draws.py` decides how many people move, with exact binomial and multivariate hypergeometric variates.
3. `jumps.py` moves them, for the compiled samplers.
4. `draws_numpy.py` makes the same draws without a compiler, as a check on them.
"""
