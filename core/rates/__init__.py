"""Prepare a network's rates for the engines, and find out what can be known about them before a run.

A model gives each rate as one expression of parameters, counts and time. An engine needs more: which parts are
constant, when a rate jumps, how high it can get, and whether it can go negative. All of that is read from the
expressions here, once for all engines. Nothing in this folder draws a random number or takes a step in time.

Read the modules in this order:

1. `propensities` evaluates the propensities in plain Python. It is all that a textbook engine needs.
2. `structure` splits a rate into coefficients, forcings, and a formula of the counts.
3. `time_segments` cuts time into segments, in which the coefficients are fixed and the forcings are bounded.
4. `kinetics` puts those two together for a run, and checks the rates.

The rest can be read as they are needed:

- `thresholds` finds where a rate jumps or bends as the counts change, and `drains` where it empties its source.
- `reachability` finds which reactions can ever fire, and which counts feed back on themselves.
- `graph` merges the rates of a large model into one graph, and `batches` evaluates and bounds it with NumPy.
- `shares` narrows the bounds on sums and shares of counts.
- `triggers` runs the events of an SBML model.
- `pulses` refuses a pulse that is too short for floating point to time.
"""
