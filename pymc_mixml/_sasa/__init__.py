"""Predictive recursion, and the search for a mixture's support that is built on it."""
