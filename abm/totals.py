"""A community's counts or flows, as a dict of totals that can also be asked for a part, such as "A[young]"."""

from collections.abc import Sequence
from typing import Any

from opioidsim.core.lowering.parts import parts_of, total_of, totals
from opioidsim.core.model.compartmental import Model
from opioidsim.core.typing import Floats


class Totals(dict[str, int]):
    """The total for each declared name. `parts` has every part, and square brackets add up those of any name."""

    def __init__(self, parts: dict[str, int], kind: str) -> None:
        super().__init__(totals(parts))
        self.parts = parts
        self._kind = kind

    def __missing__(self, name: str) -> int:
        return total_of(self.parts, name, self._kind)

    def get(self, name: str, default: Any = None) -> Any:
        """Return a total or a part, or `default` if there is none of that name."""
        return self[name] if parts_of(name, self.parts) else default


def by_name(model: Model, names: Sequence[str], numbers: Floats, kind: str) -> dict[str, int]:
    """Label the numbers of the species or the reactions. `kind` is what an error message calls an unknown name."""
    parts = dict(zip(names, map(int, numbers), strict=True))
    return Totals(parts, kind) if model.has_parts else parts
