"""Random models, held to answers that share none of the package's solving code.

`cases` makes a model from a seed, `reference` works out what is true of it, and `checks` sets every engine and
analysis against that. `make random-models N=2000` runs as many as asked. The three modules whose names start
with `grouped` do the same for a second family, with groups, tables, a calendar, interventions and outputs.
"""
