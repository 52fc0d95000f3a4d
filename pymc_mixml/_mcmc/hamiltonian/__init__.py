"""Hamiltonian Monte Carlo for many chains at once, in hundreds of dimensions."""
