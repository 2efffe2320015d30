"""Models: how one is declared and checked, and how it becomes the reaction network that the engines run.

A model takes this path:

    model file or Python -> Declaration -> Model ---------> ReactionNetwork -> an engine
    SBML file ---------------------------> ReactionModel -> ReactionNetwork

Read these first, in this order:

1. `reaction_network` is where the path ends, and is all that an engine needs to know.
2. `schema` lists what a model may declare. It rests on `schema_base`. `schema_agents` adds the `[agents]` table, and
   `schema_policy` adds `[interventions]` and `[outputs]`.
3. `name_resolution` turns the text of each rate into a formula in counts, time and constants. `core/lowering/` then
   writes the model out for each of its groups.
4. `compartmental` has `Model`, which ties these together. `base` is what it shares with `ReactionModel`.

The others can be read when they are needed:

- Parts of `Model`: `declared` (its entries), `editable` (the `with_` methods), `first_cases`, `likely_mistakes` and
  `describe`.
- Files: `catalogue` (`load`), `toml_file` and `toml_lines` (the line of an error).
- Models from SBML: `reaction_model`.
- What analyses ask of a model: `selection` (compartments and outputs), `varied_inputs` (parameters to vary) and
  `policy` (scenarios).
"""

import functools

from opioidsim.core.old_paths import find_moved_name

# This folder was one module in release 0.1, and pickles and scripts of that time still ask it for its names.
__getattr__ = functools.partial(find_moved_name, __name__)
