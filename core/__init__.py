"""What every engine shares: models, their rates, results, files and seeds.

`core` imports no engine, and holds no code that samples an event or takes a step in time. The engines are compared
with each other as a check, and their agreement is evidence only because they share none of that.

To follow a model from its file to a result, read in this order:

1. `models/` has the models that come with the package, as TOML files. Begin with `spar.toml`.
2. `model/` reads and checks such a file, and turns it into a reaction network: species, stoichiometry, propensities.
   On the way, `lowering/` writes out its groups and tables.
3. `expressions/` parses a rate such as "beta * A" into a tree, evaluates it, and bounds it.
4. `engine.py` is the interface of an engine, which turns a reaction network into paths of counts. `problem.py` has
   what an engine is given, and `legs.py` runs interventions on one that knows of none.
5. `seeds.py` gives each replicate its random stream.
6. `results/` has `Run`, which is what a user gets back.

That is all that the textbook engines need. The fast engines also use:

7. `rates/`, which prepares rates that change with time or jump at a threshold;
8. `compile/`, which turns rates into machine code with Numba;
9. `parallel.py` and `machine.py`, which spread work over threads, and find how many cores there are.

The rest can be read as it is needed:

- `data/` reads dates, spreadsheets and edge lists, as people save them.
- `store/` saves a run to disk, and opens it again.
- `sbml/` reads and writes models in the Systems Biology Markup Language.
- `errors.py` has the exceptions, and `validate.py` checks the arguments that a user passes.
- `replicate_checks.py` checks what a user's engine returns, and `workload.py` describes how much work a run is.
- `textfiles.py` reads text in any common encoding, and `typing.py` names the types of arrays.
- `old_paths.py` keeps the module paths of release 0.1 working, for old pickles and scripts.
"""

# The fingerprint is imported first, so that it sees the source files as they are when the rest is imported.
from .compile import fingerprint as fingerprint
