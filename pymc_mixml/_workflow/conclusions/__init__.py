"""Relate the classes to other variables, and check the model."""
