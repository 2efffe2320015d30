"""Estimate a count of people from the histories of a random sample.

A sample is n of the N people who lived in a replicate, drawn without replacement. If a share p of the sample has some
property, then N p is an unbiased estimate of how many people have it. Its variance is estimated by

    N^2 (1 - n / N) p (1 - p) / (n - 1).

The factor 1 - n / N is the finite population correction: the error vanishes as the sample grows to hold everyone.
"""

from collections.abc import Sequence

import numpy as np

from opioidsim.core.errors import warn
from opioidsim.core.typing import Floats, Ints

from .log import Log


def sample_size(logs: Sequence[Log]) -> int | None:
    """Give the number of people whom each log follows, or None if the logs leave nobody out."""
    for log in logs:
        if log.sample is not None and len(log.sample.person) < log.sample.everyone:
            return len(log.sample.person)
    return None


def scale_up(found: Ints, logs: Sequence[Log]) -> Ints:
    """Turn a count of people in each log into one for everyone, and warn if that makes it an estimate."""
    size = sample_size(logs)
    if size is None:
        return found
    followed = np.array([len(log.traits) for log in logs])
    everyone = np.array([len(log.traits) if log.sample is None else log.sample.everyone for log in logs])
    share = found / np.maximum(followed, 1)
    error = np.sqrt(np.mean(_variance(share, followed, everyone)))
    if error > 0:
        accuracy = f"Its standard error is about {_two_digits(error)} people in each replicate."
    else:
        accuracy = "All of them, or none, were counted, so the sample is too small to give a standard error."
    warn(
        f"This count is an estimate, scaled up from the histories of a sample of {size:,}. {accuracy} "
        "For the exact count, run with history=True."
    )
    return np.rint(everyone * share).astype(np.int64)


def _variance(share: Floats, followed: Ints, everyone: Ints) -> Floats:
    """The formula at the top of this module, for each replicate."""
    left_out = (everyone - followed).astype(float)
    return everyone * left_out * share * (1 - share) / np.maximum(followed - 1, 1)


def _two_digits(value: float) -> str:
    """Round to two significant digits, and write the result without an exponent."""
    return f"{float(f'{value:.2g}'):,.12g}"
