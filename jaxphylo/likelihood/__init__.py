"""The likelihood criterion: scores, gradients, fitting, ancestral states, simulation."""
