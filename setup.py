"""Copies acados from the build environment into the package. Everything else is in pyproject.toml."""

import shutil
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from setuptools import setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py
from setuptools.dist import Distribution


class BuildWithAcados(build_py):
    def run(self) -> None:
        super().run()
        found = find_spec("acados")
        if found is None or found.origin is None:
            return  # No acados for this platform: the offline commands work, and the controller says why it cannot.
        package = Path("controller") if self.editable_mode else Path(self.build_lib, "hybridloop", "controller")
        shutil.rmtree(package / "_acados", ignore_errors=True)
        shutil.copytree(Path(found.origin).parent, package / "_acados", ignore=shutil.ignore_patterns("__pycache__"))


class PlatformWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        # The libraries are loaded with ctypes, so they bind the wheel to a platform but not to a Python version.
        return "py3", "none", sysconfig.get_platform().replace("-", "_").replace(".", "_")


class BinaryDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(cmdclass={"build_py": BuildWithAcados, "bdist_wheel": PlatformWheel}, distclass=BinaryDistribution)
