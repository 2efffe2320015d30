"""The count engines for large models, which read a model from tables and are compiled once for all of them.

The direct method works out every propensity at every event, in code that is generated for the model. Both the event
and the compiling then take time in proportion to the number of transitions. For a model that `is_large` (see
`core/rates/graph.py`), the engines use this folder instead.

Reading order:

1. `rejection.py` is the exact method, and says why it is exact.
2. `nodes.py` simplifies the graph of the rates, and `tables.py` lays it out in arrays.
3. `evaluation.py` works out the value of a node, or its bounds. Tau-leaping gets its propensities from there.
4. `dependencies.py` finds out beforehand what each event affects, and `bounds.py` keeps the bounds valid in a run.
5. `next_reaction.py` is the exact method for coupled runs, and `relaxation.py` limits the length of a leap.
"""
