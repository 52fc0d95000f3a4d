"""Markov chains on arrays, and the PyMC step methods around them."""
