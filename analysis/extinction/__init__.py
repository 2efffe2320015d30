"""Will addiction die out in a finite population, and when?

The ODE never reaches zero, but a count of people can. The *watched* compartments, by default the model's `affected`,
hold the *cases*, and the question is when they are first all empty. Read in this order:

1. `methods.py`: the function `extinction`, and the table of its four methods.
2. `absorbing.py`: whether anything can bring cases back from zero.
3. `question.py`: what each method is given, and what it gives back.
4. `monte_carlo.py`: the methods "ssa" and "agents", which count the runs that reach zero.
5. `result.py`: `Extinction`, which the user gets from every method.
6. `splitting.py`: the method "splitting", for probabilities too small to count.
7. `branching.py`: the limit of a large population, which needs no sampling. `lineages.py` solves its equation.

The method "exact" is the solver in `../master_equation/`.
"""

import functools

from opioidsim.core.old_paths import find_moved_name

# This folder was one module in release 0.1, and pickles and scripts of that time still ask it for its names.
__getattr__ = functools.partial(find_moved_name, __name__)
