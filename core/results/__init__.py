"""What a simulation hands back, and the tables that are made from it.

Read the modules in this order:

1. `run` has `Run`, the result of `simulate` on any engine. `paths` has the bare arrays that an engine returns, and
   `checkpoint` the state from which a run is resumed. `about_people` is the part of `Run` that reads histories.
2. `statistics` summarises a run over its replicates.
3. `log` is what the agents engine records about individual people, and `histories` has the tables that come from it.
4. `stays` builds the arrays behind those tables, and `sampling` scales a count in a sample of people up to everyone.
5. `kaplan_meier` estimates the time to an event when some people are not followed that long.
6. `display` lets a result plot itself without importing the code that draws.
"""

import functools

from opioidsim.core.old_paths import find_moved_name

# This folder was one module in release 0.1, and pickles and scripts of that time still ask it for its names.
__getattr__ = functools.partial(find_moved_name, __name__)
