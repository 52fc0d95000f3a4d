"""The search for the modes of any log density."""
