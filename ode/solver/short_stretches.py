"""Choose a method for each of very many short stretches, as between the rows of a long table.

LSODA is a multistep method. After each breakpoint it has to start again at the first order, and needs a dozen steps or
more to regain its pace. A Runge-Kutta method has no such memory, and often crosses a whole row in one step. So each
stretch is first given to an explicit Runge-Kutta method, with the same tolerances. If that needs many steps, because
the rows are long or the equations are stiff, the next method on the ladder takes over.
"""

from scipy.integrate import DOP853, LSODA, RK45, OdeSolver

MANY_STRETCHES = 100  # with fewer, LSODA's restarts take no time worth saving
_LADDER = (RK45, DOP853, LSODA)
_MOST_STEPS = {RK45: 2, DOP853: 12}  # in one stretch: about what the next method would cost
_TRY_AGAIN_AFTER = 50  # stretches


class Ladder:
    """The method that suits the present stretch. If the stretches are not `many`, it is always LSODA."""

    def __init__(self, *, many: bool) -> None:
        self._many = many
        self._rung = 0 if many else len(_LADDER) - 1
        self._stretches = 0  # on this rung
        self._steps = 0  # in this stretch

    @property
    def method(self) -> type[OdeSolver]:
        """The class of SciPy's stepper."""
        return _LADDER[self._rung]

    @property
    def explicit(self) -> bool:
        """Whether that is a Runge-Kutta method."""
        return self.method is not LSODA

    def begin_stretch(self) -> None:
        """Now and then, go back to the cheaper method, since whatever held it up may have passed."""
        self._steps = 0
        self._stretches += 1
        if self._many and self._rung > 0 and self._stretches > _TRY_AGAIN_AFTER:
            self._rung -= 1
            self._stretches = 0

    def is_too_slow(self) -> bool:
        """Count a step that did not finish its stretch, and say whether the next method should take over."""
        self._steps += 1
        return self.explicit and self._steps >= _MOST_STEPS[self.method]

    def climb(self) -> None:
        """Change to the next method."""
        self._rung += 1
        self._stretches = self._steps = 0
