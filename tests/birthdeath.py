"""Small processes, and their closed forms."""

import math
from fractions import Fraction

import numpy as np
from scipy import linalg
from support import chain

import opioidsim as osim


def affected(model, *names):
    return osim.Model.from_dict({**model.to_dict(), "affected": names})


def linear(birth, death, cases):
    return affected(chain(("birth", None, "X", f"({birth}) * X"), ("death", "X", None, death), X=cases), "X")


def linear_extinct(birth, death, cases, t):
    """Kendall (1948)."""
    growth = np.exp((birth - death) * np.asarray(t))
    return (death * (growth - 1) / (birth * growth - death)) ** cases


def sis(population, r0, cases):
    moves = ("spread", "S", "I", f"{r0} * I"), ("recover", "I", "S", 1)
    return affected(chain(*moves, population=population, S="rest", I=cases), "I")


def sis_mean_time(population, r0, cases):
    """The sum of the mean times to step down from each count, in exact fractions."""
    total = step = Fraction(0)
    for n in range(population, 0, -1):
        step = (1 + Fraction(r0) * n * (population - n) / population * step) / n
        total += step * (n <= cases)
    return float(total)


def sis_generator(population, r0):
    n = np.arange(population + 1.0)
    jumps = np.diag((r0 * n * (1 - n / population))[:-1], 1) + np.diag(n[1:], -1)
    return jumps - np.diag(jumps.sum(axis=1))


def sis_extinct(population, r0, cases, t):
    return linalg.expm(sis_generator(population, r0) * t)[cases, 0]


def refilled(arrivals, cases):
    """Immigration and death, with N = 1 for each first case."""
    return affected(chain(("arrive", None, "X", f"{arrivals} / N"), ("leave", "X", None, 1), X=cases), "X")


def refilled_empty(arrivals, cases, t):
    return (1 - math.exp(-t)) ** cases * math.exp(-arrivals * (1 - math.exp(-t)))
