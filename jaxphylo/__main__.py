"""`python -m jaxphylo` is the command line."""

from jaxphylo.cli import main

main()
