"""What jaxphylo raises and warns of."""

import warnings

speaks_of_flags = False  # the command line sets it
# Where a flag's argument is not just its name.
_ARGUMENTS = {
    "--drop-taxa": "`Matrix.without`",
    "--ignore-assumptions": "`assumptions=False`",
    "--no-header": "`header=False`",
    "--no-transpose": "`transpose=False`",
    "--moves local": '`moves="local"`',
    "--moves local:1": '`moves="local:1"`',
    **{f"--{name}": f"`{name}=True`" for name in ("force", "resume", "header")},
    "--apply-commands": "`apply_commands=True`",
    "--years": "`years=True`",
    "--no-years": "`years=False`",
    "--calibrate": "a dated `Clade`",
    "--tip-dates": "`read_tip_dates`",
}


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message says where and why."""


class NoMatrixError(InputError):
    """The file holds no characters, or nothing that can be told to."""


class OtherTaxaError(InputError):
    """A tree has other taxa than those that were expected."""


class InputWarning(UserWarning):
    """Part of the input was passed over, or read in a way worth knowing of."""


class UnusedDatesWarning(InputWarning):
    """A matrix's file also dates its tips, which matters only if it is not read for those too."""


def option(flag: str) -> str:
    """Name a setting in a message: as a flag to a command's user, and else as an argument."""
    return flag if speaks_of_flags else _ARGUMENTS.get(flag, f"`{flag[2:].replace('-', '_')}`")


def error_at(source: str, line: int, cause: str) -> InputError:
    return InputError(f"{source}, line {line}: {cause}")


def warn(message: str, kind: type[InputWarning] = InputWarning) -> None:
    warnings.warn(message, kind, stacklevel=3)


def shorten(text: str, most: int = 60) -> str:
    """Quote a user's text for a message."""
    return repr(text if len(text) <= most else text[:most] + "...")


def listing(items: list[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
