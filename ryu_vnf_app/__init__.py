"""Places virtual network functions and steers flows through them in order."""

__version__ = "0.1.0"
