"""Point estimates by the EM algorithm and its relatives."""
