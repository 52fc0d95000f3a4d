"""A recognised mixture as plain arrays, and the kernels that every algorithm shares."""
