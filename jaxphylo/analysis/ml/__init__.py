"""Maximum likelihood as whole jobs: the search, its supports, tests of trees, and model choice."""
