"""Compare named policies with a baseline, to see what each one averts.

Each scenario is simulated with the same number of replicates, and replicate i of a policy is *paired* with replicate i
of the baseline. What the policy averts is the mean difference within the pairs, whose variance is

    Var(X - Y) = Var(X) + Var(Y) - 2 Cov(X, Y)

So the two runs of a pair use *common random numbers*: each transition, or each person, draws from the same random
stream in both. The runs then differ mostly through the policy, and far fewer pairs are needed. An engine does this
through its option `coupled`. On an engine without that option, the two runs share only their seed. They start alike,
but fall out of step once they use their random numbers differently.

Reading order:

1. `outcomes.py` decides what is compared: cases, deaths, the model's outputs, or whatever the user names.
2. `paired_runs.py` has `scenarios`, which makes the runs.
3. `result.py` has `Scenarios`, with its table of what is averted.
4. `cost_effectiveness.py` divides the extra cost by the deaths averted, with Fieller's interval.
"""

from .paired_runs import scenarios
from .result import Scenarios

__all__ = ["Scenarios", "scenarios"]
