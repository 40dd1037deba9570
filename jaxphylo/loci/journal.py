"""The checkpoint of many loci: a line of JSON for the settings, and one for each finished locus.

Lines are only added, so saving takes no longer as it grows, and a crash can harm only the last.
"""

import json
import os
from collections.abc import Iterable, Iterator

from jaxphylo.io.checkpoints import merged, unless_damaged
from jaxphylo.io.files import write_text
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import choose_seed
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import Json

FORMAT_VERSION = 1
SUFFIX = ".loci.ckpt"


class Journal:
    """It holds only where each locus's line starts, and the digest of the data that it was for."""

    def __init__(self, path: str, asked: Json, resumes: bool) -> None:
        self.path, self.places, self.settings = path, dict[str, tuple[int, str]](), asked
        if resumes:
            self._read(asked)
        else:
            self.settings = asked | {"seed": choose_seed(asked["seed"])}
            header = json.dumps({"format_version": FORMAT_VERSION, "settings": self.settings})
            self._end = len(header) + 1
            if devices.is_leader():
                write_text(path, header + "\n")
        devices.wait_for_all()

    def _read(self, asked: Json) -> None:
        with unless_damaged(self.path), open(self.path, "rb") as file:
            header = json.loads(file.readline())
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format version {version}; upgrade jaxphylo to read it"
                )
            self.settings, self._end = merged(asked, header["settings"], self.path), file.tell()
            for line in file:
                if line.endswith(b"\n"):
                    self._note(json.loads(line), line)

    def _note(self, record: Json, line: bytes) -> None:
        self.places[record["row"]["locus"]] = self._end, record["digest"]
        self._end += len(line)

    def has(self, name: str, digest: str) -> bool:
        return name in self.places and self.places[name][1] == digest

    def add(self, records: Iterable[Json]) -> None:
        start, lines = self._end, []
        for record in records:
            lines.append(json.dumps(record).encode() + b"\n")
            self._note(record, lines[-1])
        if lines and devices.is_leader():
            os.truncate(self.path, start)  # of a line that a crash cut short
            with open(self.path, "ab") as file:
                file.writelines(lines)

    def records(self, names: Iterable[str]) -> Iterator[Json]:
        """Yield those of these loci. One that is not done has just its name, and a note."""
        with open(self.path, "rb") as file:
            for name in names:
                if name in self.places:
                    file.seek(self.places[name][0])
                    yield json.loads(file.readline())
                else:
                    yield {
                        "row": {"locus": name, "note": "not done yet"},
                        "warnings": [],
                        "named": [],
                    }
