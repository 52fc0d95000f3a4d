"""Compiled helpers that know nothing of mixtures or PyMC."""
