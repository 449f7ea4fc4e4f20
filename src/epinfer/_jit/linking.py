"""Optimising a sampler once, as a whole.

Left alone, numba links each function with all that it calls and optimises them together, so the innermost are optimised
again at every level of the call tree. That is over half of the time to compile. Here an inner function is left as it
is,
until a function that Python calls needs it. This reaches into numba, so where that has changed, its own way is used.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

USED = ("_optimize_final_module", "_get_module_for_linking", "_ensure_finalized")


class _Deferred(codegen.JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[_Deferred] = []

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Deferred):
            self.callees.append(library)
        else:
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        """Keep a copy to link, and emit no code: callers would be bound to that in place of their optimised copies."""
        self.kept = self._final_module.clone()
        for module, linkage in ((self.kept, "linkonce_odr"), (self._final_module, "available_externally")):
            for function in module.functions:
                is_own = function.linkage == llvm.Linkage.external or module is not self.kept
                if is_own and not function.is_declaration:
                    function.linkage = linkage

    def _callees_first(self, found: "dict[_Deferred, None]") -> "dict[_Deferred, None]":
        for callee in self.callees:
            if callee not in found:
                callee._callees_first(found)
        found[self] = None
        return found

    def _get_module_for_linking(self) -> Any:
        """A function is linked only if it is wanted by then, so callers come first."""
        libraries = self._callees_first({})
        for library in libraries:
            library._ensure_finalized()
        own, *others = (library.kept for library in reversed(libraries))
        module = own.clone()
        for other in others:
            module.link_in(other, preserve=True)
        return module


class InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *arguments: Any) -> None:
        if library is None and all(hasattr(codegen.JITCodeLibrary, name) for name in USED):
            library = _Deferred(target.codegen(), "inner")
        super().__init__(typing, target, library, *arguments)
