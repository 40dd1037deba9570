"""Only `trial` is left here, since earlier manuals tell users to run it by this name."""
