"""Compiles the kernels into the package as it is built, so that no first run waits for them."""

import os
import subprocess
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if os.environ.get("DISTKDE_SKIP_COMPILING"):
            return
        command = [sys.executable, "-m", "distkde._math.warm_up"]
        environment = os.environ | {"DISTKDE_BUILDING": "1"}
        if subprocess.run(command, cwd=self.root, env=environment, check=False).returncode:
            self.app.display_warning("The kernels were not compiled; each will be on its first use")
        build_data["artifacts"].append("distkde/_math/compiled/*.kernel")
