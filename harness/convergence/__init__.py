"""The harness: test, with error bars, whether the stochastic engines converge to the ODE.

As the population N grows, the shares X(t) / N of a count process approach the solution x(t) of the ODE (Kurtz 1970).
For large N the mean differs from x(t) by a bias of order 1 / N, and a single run by noise of order 1 / sqrt(N). The
harness turns this into four checks of each engine: of the mean path, of the long-run mean, of the exponent with which
the spread falls, and of the whole distribution at small N against that of another engine.

In reading order:

1. `compare.py` checks the arguments and makes the runs.
2. `plan.py` says which runs are needed, from `quantities.py` (what to judge), `ode_predictions.py` (what to expect)
   and `sample_size.py` (how many).
3. `findings.py` turns runs into findings, by the statistics in `equivalence_tests.py`.
4. `verdict.py` gathers the findings and explains them, in the `Comparison` of `result.py`.

T. G. Kurtz (1970). Solutions of ordinary differential equations as limits of pure jump Markov processes.
J. Appl. Prob. 7, 49-58.
"""
