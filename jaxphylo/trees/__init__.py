"""Trees as index arrays, and what follows from them alone."""
