"""Formulas, such as the rate "beta * A", as trees that can be checked, rewritten and evaluated.

A model states its rates as text. The text is parsed once, and from then on every part of the package works on the
tree. Read the modules in this order:

1. `tree` defines the tree, `Expr`, with helpers that build one and print one.
2. `parse` turns text into a tree, and refuses everything but arithmetic.
3. `evaluate` works out the value of a tree with NumPy.
4. `interval_arithmetic` works out bounds on that value, for a whole span of time or of states.
5. `rounding` rewrites a tree where floating-point arithmetic would give a wrong answer.
6. `steps` makes the step functions of time that stand for a model's tables.

The compiled engines do not walk trees while they run. `core/compile/` turns the trees into source code for them.
"""
