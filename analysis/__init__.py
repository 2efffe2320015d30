"""Questions that can be asked of a model, beyond running it.

Each analysis builds on the engines and the harness. They hardly depend on one another, so start with whichever you
need. From the simplest to the most involved:

- `estimates.py`: a value with its 95% interval, which several of the others return.
- `scenarios/`: how many cases and deaths does a policy avert, and at what cost?
- `linear_noise.py`: how far does a finite population stray from the ODE?
- `sensitivity/`: which parameters matter most to an outcome?
- `extinction/`: will addiction die out, and when?
- `master_equation/`: what is the exact probability of every state of a small population?
- `observations/`: read a file of observed counts into a tidy table.
- `fitting/`: which parameter values explain those counts best?
"""
