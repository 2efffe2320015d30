"""The long run of the ODE: equilibria, their stability, R0, and how all these change with a parameter.

An equilibrium is a state x at which stoichiometry @ flux(x) = 0. Everything here needs rates that are *held*, which
means frozen at one time. Totals that no reaction changes, such as a closed population, are *conservation laws*, and
keep the values that the start gives them.

Reading order:

1. `newton.py` finds roots, and `stability.py` judges them by their eigenvalues.
2. `long_run.py` finds the one that the path from the start reaches, and `equilibria.py` looks for them all.
3. `disease_free.py` finds the state with no cases. `r0.py` works out R0 there, and `r0_formula.py` its formula.
4. `arclength.py` follows one branch of equilibria as a parameter changes, and `continuation.py` collects them all.

Six modules serve the others. `held.py` holds the rates and deals with interventions. `groups.py` deals with empty
groups, and `lost_contacts.py` words the note on one that drains away. `one_sided.py` takes derivatives where a count is
zero, `empty_compartments.py` says what could fill such a count, and `averaged_rates.py` gives the rates at a state that
a threshold holds in place.
"""
