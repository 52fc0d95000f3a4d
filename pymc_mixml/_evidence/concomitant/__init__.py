"""The evidence of a mixture whose weights depend on covariates: a bridge, and its proposal."""
