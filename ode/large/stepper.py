"""Take the steps of a large model, by an explicit method while that is cheaper and by an implicit one where it is not.

LSODA needs a dense or banded Jacobian. Here two of SciPy's Runge-Kutta methods take its place:

- DOP853 is explicit and of order 8, and needs no Jacobian.
- Radau is implicit and of order 5. Its linear systems are solved by `linearisation.py`.

An explicit step cannot be much longer than the shortest time scale, 1 / radius, where the radius is the size of the
Jacobian's largest eigenvalue. So if step * radius is near that limit and many steps remain, the equations are stiff,
and Radau takes over. It hands back when its own steps are short enough for DOP853. Neither method keeps a history, so
a new start, at a breakpoint or a threshold, costs little.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, DenseOutput, OdeSolver, Radau

from opioidsim.core.typing import Floats
from opioidsim.ode.solver.legs import Leg

from .equations import LargeEquations

_LOOK_EVERY = 20  # steps between two looks at the stiffness
_LEAST_IMPLICIT_STEPS = 60  # before Radau may hand back
# Pairs of step * radius and the number of steps that remain. Past both parts of a pair, the equations are stiff.
_STIFF = ((2.0, 400), (0.3, 5_000))
_NOT_STIFF = 0.5  # step * radius
_MOST_RETREATS = 100  # from steps that met an undefined rate, in one leg
_SHARES = (
    1 - np.cos(np.linspace(0, np.pi, 8))
) / 2  # of a step: Chebyshev's points, which fix a polynomial of degree 7


@dataclass
class Habits:
    """What one leg hands on to the next: the method, the steps taken with it, and how long a step can be."""

    implicit: bool = False
    steps: int = 0
    step: float | None = None


class LargeStepper(OdeSolver):
    """Steps from the time `first` to `last` on a leg's clock, starting with the unknowns `y`."""

    t: float
    y: Floats

    def __init__(
        self, equations: LargeEquations, leg: Leg, span: tuple[float, float], y: Floats, rtol: float, habits: Habits
    ) -> None:
        self.equations = equations
        self.leg = leg
        self.rtol = rtol
        self.habits = habits
        super().__init__(self._drift, span[0], y, span[1], vectorized=False)
        self._method: OdeSolver | None = None
        self._path: _Polynomial | None = None
        self._retreats = 0

    def _drift(self, elapsed: float, y: Floats) -> Floats:
        return self.equations.drift(self.leg.origin + elapsed, y)

    def _start(self) -> OdeSolver:
        """Set up the method that `habits` names, from the present point."""
        step = self.habits.step
        options = {"max_step": self.leg.longest, "first_step": step and min(step, self.t_bound - self.t)}
        if not self.habits.implicit:
            return DOP853(self._drift, self.t, self.y, self.t_bound, **self._tolerances(self.rtol), **options)
        # Radau estimates its error to order 3 and is accurate to order 5, so it needs a looser tolerance to match.
        return _SparseRadau(self, **self._tolerances(self.rtol**0.8), **options)

    def _tolerances(self, rtol: float) -> dict[str, Any]:
        return {"rtol": rtol, "atol": rtol * self.leg.floors}

    def _step_impl(self) -> tuple[bool, str | None]:
        """Take one step. This and `_dense_output_impl` are what SciPy asks of a solver."""
        self._choose_method()
        while True:
            method = self._method = self._method or self._start()
            message = method.step()
            if self.equations.undefined_at is None or self._retreats == _MOST_RETREATS:
                break
            # A long step tries states far from the path. A rate that is undefined there may be fine on the path.
            self.habits.step = (self.equations.undefined_at[0] - self.leg.origin - self.t) / 4
            if not self.habits.step > 1e-12 * (self.t_bound - self.t):
                break
            self._retreats += 1
            self.equations.undefined_at = self._method = None
        if method.status == "failed":
            self.habits.step = None
            return False, message
        taken = method.t - self.t
        was_cut_short = method.status == "finished" and self.habits.step is not None
        self.habits.step = max(2 * taken, self.habits.step or 0.0) if was_cut_short else taken
        self.habits.steps += 1
        self.t, self.y, self._path = method.t, method.y, None
        return True, None

    def _choose_method(self) -> None:
        """Every so often, look at whether the other method would do better."""
        habits = self.habits
        if not habits.step or not habits.steps or habits.steps % _LOOK_EVERY:
            return
        steps_left = (self.t_bound - self.t) / habits.step
        if habits.steps < _LEAST_IMPLICIT_STEPS if habits.implicit else steps_left < _STIFF[0][1]:
            return
        stiffness = habits.step * self.equations.fastest_relaxation(self.leg.origin + self.t, self.y)
        if habits.implicit:
            implicit = stiffness > _NOT_STIFF
        else:
            implicit = any(stiffness > least and steps_left > many for least, many in _STIFF)
        if implicit != habits.implicit:
            habits.implicit, habits.steps, self._method = implicit, 0, None

    def _dense_output_impl(self) -> DenseOutput:
        assert self._method is not None
        self._path = self._path or _Polynomial(self._method.dense_output())
        return self._path


class _SparseRadau(Radau):
    """SciPy's Radau, with its linear systems solved by a `Linearisation`.

    Radau factorises the matrix s I - J with its attribute `lu`, and solves with `solve_lu`. It is told that J is zero,
    so that s can be read from that matrix.
    """

    def __init__(self, stepper: LargeStepper, **options: Any) -> None:
        zero = sparse.csc_matrix((stepper.n, stepper.n))

        def linearise(elapsed: float, y: Floats) -> Any:
            self.linearisation = stepper.equations.linearisation(stepper.leg.origin + elapsed, y)
            return zero

        super().__init__(stepper.fun, stepper.t, stepper.y, stepper.t_bound, jac=linearise, **options)
        self.lu = lambda matrix: self.linearisation.solver(matrix[0, 0])
        self.solve_lu = lambda solve, right: solve(right)


class _Polynomial(DenseOutput):
    """The path within a step, in a form that one product of matrices evaluates at many times.

    It is the method's own interpolant, in Lagrange's form. `rises` has the change since the start of the step at each
    of the `_SHARES`, so that an unknown which does not change is exact.
    """

    def __init__(self, interpolant: DenseOutput) -> None:
        super().__init__(interpolant.t_old, interpolant.t)
        self._times = np.unique(self.t_old + (self.t - self.t_old) * _SHARES)  # in a minute step, some coincide
        values = interpolant(self._times)
        self.start, self.rises = values[:, :1], values - values[:, :1]
        gaps = self._times[:, None] - self._times
        self._same = gaps == 0
        self._gaps = np.where(self._same, 1.0, gaps)

    def _call_impl(self, t: Floats) -> Floats:
        ratios = (np.reshape(t, (-1, 1, 1)) - self._times) / self._gaps
        basis = np.where(self._same, 1.0, ratios).prod(axis=2)
        values = self.rises @ basis.T
        values += self.start
        return values if np.ndim(t) else values[:, 0]
