"""Compiling a function only as far as its callers need.

numba optimises every function and makes machine code of it, and then does both again in each
caller. A function that Python never calls needs neither, which saves half the time of compiling.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LibraryForLinking(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        """There is no machine code to be told of its Python environment."""
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class LinkingCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LibraryForLinking(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
