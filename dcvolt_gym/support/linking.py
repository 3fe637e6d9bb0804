"""Compiling a kernel and all that it calls as one piece.

Left alone, Numba optimises each function and makes machine code for it, and then does both again in every caller. A
step is five calls deep. Here an inner function is kept as LLVM's text, and only the kernel that Python calls is built.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

from llvmlite import binding as llvm
from numba.core import cgutils, codegen, compiler


class _Text(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The code of an inner function, which has no address of its own."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)
    texts: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        self.texts += (cgutils.normalize_ir_text(str(module)),)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The code of a kernel, with a private copy of every inner function that it reaches."""

    edit: Callable[[str], str]
    _linking_libraries: list[Any]

    def add_ir_module(self, module: Any) -> None:
        self._add_text(cgutils.normalize_ir_text(str(module)))

    def _add_text(self, text: str) -> None:
        self._final_module.link_in(llvm.parse_assembly(self.edit(text)))

    def finalize(self) -> None:
        public = {function.name for function in self._final_module.functions if not function.is_declaration}
        reached = list(dict.fromkeys(self._linking_libraries))
        for library in reached:  # which grows
            if isinstance(library, _Text):
                reached += [each for each in dict.fromkeys(library._linking_libraries) if each not in reached]
                for text in library.texts:
                    self._add_text(text)
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in public:
                function.linkage = "internal"
        self._linking_libraries = [library for library in reached if not isinstance(library, _Text)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Optimise once. Numba does it twice, for the sake of reference counts, which few kernels keep."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = False  # the loops are short or already wide, so it would only take time
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, for a function that only kernels call."""

    _results: ClassVar[dict[Any, Any]] = {}  # Numba would compile a function anew for each kind of caller

    def compile_extra(self, function: Any) -> Any:
        key = function, tuple(self.state.args)
        if key not in self._results:
            self.state.library = _Text(self.state.targetctx.codegen(), function.__qualname__)
            self._results[key] = super().compile_extra(function)
        return self._results[key]._replace(metadata={})  # in which each caller notes its time


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, for a kernel that Python calls."""

    @staticmethod
    def edit(text: str) -> str:
        """Return what to build in place of a function's text."""
        return text

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        library.edit = self.edit
        library.enable_object_caching()
        return super().compile_extra(function)
