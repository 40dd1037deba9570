"""The earlier name of `python -m jaxphylo.cli.self_test`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("jaxphylo.cli.self_test", run_name="__main__")
