"""The general solver, which follows one path of the ODE step by step.

For a model with smooth rates, it is little more than a loop around SciPy's LSODA. The rest is there for what a
textbook solver gets wrong without saying so: rates that jump, and counts that become very small.

Reading order:

1. `legs.py` names the pieces of a path: stretches, legs and steps.
2. `equations.py` is the right-hand side and its Jacobian, and `lsoda.py` is the loop that takes the steps.
3. `retries.py` says what is done when LSODA fails or crawls.
4. `switching.py` finds the places where rates jump, `regime.py` is the smooth ODE between two of them, and
   `crossing.py` finds the moment at which a regime ends.
5. `filippov.py` chooses the next regime, and `chatter.py` stops a path that switches without end.
6. `small_counts.py` keeps tiny counts accurate.
7. `interventions.py` moves people at given times, and `short_stretches.py` makes long tables quick.
"""
