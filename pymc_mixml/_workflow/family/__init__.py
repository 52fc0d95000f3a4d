"""Draws of a family with closed-form kernels, worked on as arrays."""
