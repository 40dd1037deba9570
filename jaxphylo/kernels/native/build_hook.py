"""The hatchling hook that puts the native libraries in a wheel, where a compiler is at hand."""

import os
import platform
import runpy
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class NativeBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = runpy.run_path(str(Path(__file__).with_name("build.py")))["build"]
        self.staging = tempfile.TemporaryDirectory()
        root = Path(self.root if version == "editable" else self.staging.name)
        try:
            libraries = build(root / "jaxphylo", with_baseline=version != "editable")
        except (OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("CIBUILDWHEEL"):  # a published wheel must not be the slow one
                raise
            self.app.display_warning(f"Installing with the portable kernels only: {error}")
            return
        if version != "editable":
            system = sysconfig.get_platform()
            if sys.platform == "darwin":  # Python may be universal, but the libraries are not
                oldest = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
                system = f"macosx_{oldest.partition('.')[0]}_0_{platform.machine()}"
            system = system.replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
            for library in libraries:
                build_data["force_include"][str(library)] = library.relative_to(root).as_posix()
