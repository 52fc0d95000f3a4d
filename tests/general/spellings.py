"""Every spelling, registered by importing its module."""

from general import spellings_of_families, spellings_of_priors  # noqa: F401
from general.small_models import ANSWERS, ORDERED, SPELLINGS, X, Y, brute_force, build

__all__ = ["ANSWERS", "ORDERED", "SPELLINGS", "X", "Y", "brute_force", "build"]
