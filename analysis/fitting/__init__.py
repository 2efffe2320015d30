"""Fit a model's ODE to observed counts.

A fit chooses the *free* values, which are parameters and starting shares, so that the ODE's predictions come as near to
the data as a *loss* can tell. Read in this order:

1. `fit.py`: the function `fit`, which takes the steps below in turn.
2. `series.py`: which quantity of the model each column of data observes. `times.py` says at what times.
3. `losses.py`: how far the predictions are from the counts.
4. `problem.py`: the loss as a function of the free values, and its local minimisation.
5. `search.py`: the bounds of the free values, and the many starts from which the loss is minimised.
6. `uncertainty.py`: intervals for the fitted values.
7. `summary.py` and `result.py`: the tables, the warnings, and `Fit`, which holds them.
"""
