"""What the ODE solver does differently for a large model, so that its time and memory stay in proportion to it.

The loop is still that of `solver/lsoda.py`. These modules replace the parts of it that hold a dense matrix, or that
spend some Python on every rate. The manual's page "The ODE of a large model" gives the method.

Reading order:

1. `functions.py` evaluates the rates in batches, and `slopes.py` differentiates them with no SymPy.
2. `equations.py` is the right-hand side, and `linearisation.py` solves the sparse systems of Newton's method.
3. `stepper.py` takes the steps, by an explicit method or, where the equations are stiff, an implicit one.
4. `slides.py` follows a path along hundreds of thresholds at once, and `meeting.py` decides which those are.
"""
