"""Character matrices."""
