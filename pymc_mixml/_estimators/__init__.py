"""One file per evidence method."""
