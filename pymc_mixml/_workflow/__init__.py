"""What follows sampling: labels, clusters, predictive densities and prior sensitivity."""
