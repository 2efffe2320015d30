"""Solve the count process exactly, instead of sampling it.

A *state* x is one count for each compartment. The master equation gives the probability p(x, t) of every state:

    dp(x)/dt = sum over transitions j of  a_j(x - v_j) p(x - v_j) - a_j(x) p(x)

where a_j is the propensity of transition j, and v_j is the change that it makes. In matrix form this is dp/dt = Q p,
and Q is called the *generator*. Read in this order:

1. `solver.py`: `MasterEquation`, which answers the user's questions and keeps the error small.
2. `state_space.py`: which states are kept, when there are too many to keep all.
3. `generator.py`: Q on those states, as a sparse matrix.
4. `uniformisation.py`: p(t), from Q. `interventions.py` carries it across an intervention.
5. `quasi_stationary.py`: the mean time to zero, and where the survivors settle.
6. `distribution.py`: `Distribution`, the result that holds a probability for each state.
7. `names.py`: short names for the parts of a model with groups.
"""
