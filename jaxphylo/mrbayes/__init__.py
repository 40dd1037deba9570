"""Carrying out the commands of MrBayes 3.2.7a. docs/migrating.md lists them."""
