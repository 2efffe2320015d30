"""The deterministic engine, and the theory that is built on it.

In a large population, chance averages out, and the counts x follow the ordinary differential equation

    dx/dt = stoichiometry @ flux(x, t).

The *flux* of a reaction is the number of times that it fires per unit of time, which the stochastic engines call its
propensity. Column j of the stoichiometry is the change in the counts when reaction j fires. A *species* is a
compartment, and a *reaction* is a transition: the code uses the words of SBML, whose models it also runs.

Reading order:

1. `engine.py` is what `simulate` calls, and `integrate.py` collects the solution at the output times.
   `outputs.py` adds up the model's costs and other outputs along it.
2. `vector_field.py` evaluates the fluxes. `jacobian.py` and `derivatives.py` differentiate them exactly.
3. `solver/` takes the steps, with SciPy's LSODA, and deals with thresholds and very small counts.
   `large/` does that with sparse matrices, for a model with thousands of transitions.
4. `steady_states/` finds equilibria, their stability, R0 and bifurcation diagrams.
5. `elasticity.py` says how an output responds to each parameter, by `sensitivity_equations.py`.
   `elasticity_inputs.py` sets up its inputs, and `accumulator.py` follows the flows and outputs in it.
6. `linear_noise.py` says how far stochastic runs scatter about the ODE.
   Both of these use `jump_slopes.py` at an intervention, and `empty_groups.py` where groups mix.
7. `batch/` is a second, compiled solver, for sweeps over many parameter values.
"""
