"""Defaults that the library shares with the command line, whose help must not import JAX."""

HITS = 8
MAX_TREES = 1000
STANDARD_ERROR = 0.25
FIT_STEPS = 5000
ML_HITS = 3
ML_STARTS = 6
TEST_REPLICATES = 10_000
THRESHOLD = 0.5
DATE_REPLICATES = 100
SPLIT_ERROR = 0.012
QUARTET_DRAWS = 1000
LOCUS_HITS = 2
LOCUS_GENERATIONS = 100_000  # the most, for each taxon
PROFILE_CLASSES, PROFILE_FOLDS = (2, 5, 10, 20, 40, 60), 3
FIGURE_WIDTH, FONT_SIZE = 170.0, 8.0  # in millimetres, and in points
ANCESTRAL_SAMPLES = 1000
