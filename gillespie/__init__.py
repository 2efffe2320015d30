"""The model as a count process: exact simulation (the engine "ssa") and tau-leaping (the engine "tau").

The state X is the number of people in each compartment. Transition j changes it by the vector v_j, and fires at
random with the propensity a_j(X, t), which is its expected number of firings per unit of time. Kurtz's random time
change writes the whole process with one Poisson process Y_j of rate 1 for each transition:

    X(t) = X(0) + sum over j of v_j * Y_j(integral from 0 to t of a_j(X(s), s) ds)

An exact method simulates every firing. Tau-leaping holds the propensities nearly fixed for a time tau, and fires
transition j a Poisson number of times with mean a_j * tau, so its cost does not grow with the population.

The process is called a reaction network in chemistry and in SBML, so a transition is also a *reaction*, and anything
that is counted is a *species*. An *SBML event* is a rule that sets counts. Any other "event" is one firing.

Reading order:

1. `textbook_direct.py` and `textbook_tau_leap.py` give the two algorithms in a page of plain Python each.
2. `engine.py` has the two compiled engines, and chooses a sampler for each problem.
3. `process.py` prepares a network for sampling. `stops.py` explains how rates that vary in time are followed, and
   holds the walk through time that the samplers share.
4. `direct.py` is the compiled direct method, and `scalar_driver.py` runs it for each replicate. They use `arrays.py`
   (the data), `status.py` (what a kernel reports), `rng.py` (random numbers) and `sbml_events.py`.
   `interventions/` moves many people at once, and `outputs.py` adds up costs and person-time.
5. `tau_leap.py` takes the leaps whose length `leap_size.py` and `leap_thresholds.py` choose.
6. `next_reaction.py` and `poisson_paths.py` give common random numbers, for coupled runs.
7. `simd/` is the direct method again, for many replicates side by side, and is what "ssa" usually runs.
   `direct_numpy.py` gives the same paths without a compiler, as a check on it.
8. `first_passage.py` and `weighted_ensemble.py` serve the analysis of extinction.
9. `large/` has the methods for models of hundreds or thousands of transitions, which are read from tables.

Papers:

- D. T. Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. J. Phys. Chem. 81, 2340-2361.
- Y. Cao, D. T. Gillespie and L. R. Petzold (2006). Efficient step size selection for the tau-leaping simulation
  method. J. Chem. Phys. 124, 044109.
- D. F. Anderson (2007). A modified next reaction method for simulating chemical systems with time dependent
  propensities and delays. J. Chem. Phys. 127, 214107.
- D. F. Anderson and J. C. Mattingly (2011). A weak trapezoidal method for a class of stochastic differential
  equations. Comm. Math. Sci. 9, 301-318.
- G. A. Huber and S. Kim (1996). Weighted-ensemble Brownian dynamics simulations for protein association reactions.
  Biophys. J. 70, 97-110.
"""
