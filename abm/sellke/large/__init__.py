"""What the event loop does differently for a large model, such as one of fifty towns.

For a small model, each event evaluates every shared factor in generated code, and looks at every channel. That is
fastest while there are few, but both the cost of an event and the time to compile grow with the model. Here neither
does, and the process is still simulated exactly:

- `formulas.py` reads the shared factors as data, so nothing is compiled for them.
- `bounds.py` gives each count a range, and runs each clock at an upper bound that holds throughout those ranges. Events
  are then thinned, and the bounds are renewed only when a count leaves its range.
- `soonest.py` keeps the channels in a tree by the time of their next event, and reads a clock only when it is needed.

`arrays.py` has the arrays of all three, and says which models are large.

V. H. Thanh, C. Priami and R. Zunino (2014). Efficient rejection-based simulation of biochemical reactions with
stochastic noise and delays. J. Chem. Phys. 141, 134116.
"""
