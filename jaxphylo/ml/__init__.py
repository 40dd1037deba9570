"""The maximum-likelihood search, with its supports, tests of trees and choice of model."""
