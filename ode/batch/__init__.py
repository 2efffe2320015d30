"""The ODE at many parameter values at once, for sweeps and fitting.

One set of values is a *point*. A call of SciPy's solver for each point would spend most of its time in Python. So a
compiled loop steps a *block* of 32 points side by side, which lets the processor use its vector (SIMD) instructions.
Each of the 32 places in a block is a *lane*, and has a clock and a step size to itself. The loop handles the common
cases, and gives any other point up to the general solver in `ode/solver/`.

Reading order:

1. `solver.py` has `Batch`, the way in. `status.py` lists what can become of a point.
2. `integrator.py` picks a method for each point, and `settling.py` uses it to find where paths come to rest.
   `stability.py` checks those resting states.
3. `codegen.py` writes the model's derivative and Jacobian as source for Numba.
4. `loop.py` is the compiled loop. Its parts are `lanes.py` (bookkeeping), `steppers.py` (one Runge-Kutta or
   Rosenbrock step) and `step_control.py` (the error test and the next step size).
5. The special cases come last: `breakpoints.py` for jumps in time, `small_counts.py` for counts near zero, and
   `thresholds.py` with `sliding.py` for rates that jump with the state.
6. `interventions.py` and `outputs.py` add those parts of a model, and `size.py` says which models are compiled.
"""

import functools

from opioidsim.core.old_paths import find_moved_name

# This folder was one module in release 0.1, and pickles and scripts of that time still ask it for its names.
__getattr__ = functools.partial(find_moved_name, __name__)
