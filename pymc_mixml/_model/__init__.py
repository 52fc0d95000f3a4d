"""The only place that reads or builds PyTensor graphs."""
