"""Optimising a sampler once, as a whole.

Left alone, numba links each function with all that it calls and optimises them together, so the innermost are optimised
again at every level of the call tree. That is over half of the time to compile. Here an inner function is left as it
is,
until a function that Python calls needs it. This reaches into numba, so where that has changed, its own way is used.
"""

from typing import Any

from numba.core import codegen, compiler

USED = ("_optimize_final_module", "_get_module_for_linking", "add_linking_library")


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
        pass

    def _callees_first(self, found: "dict[_Deferred, None]") -> "dict[_Deferred, None]":
        for callee in self.callees:
            if callee not in found:
                callee._callees_first(found)
        found[self] = None
        return found

    def _get_module_for_linking(self) -> Any:
        """A function is linked only if it is wanted by then, so callers come first."""
        own, *others = (super(_Deferred, one)._get_module_for_linking() for one in reversed(self._callees_first({})))
        module = own.clone()
        for other in others:
            module.link_in(other, preserve=True)
        return module


class InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *arguments: Any) -> None:
        if library is None and all(hasattr(codegen.JITCodeLibrary, name) for name in USED):
            library = _Deferred(target.codegen(), "inner")
        super().__init__(typing, target, library, *arguments)
