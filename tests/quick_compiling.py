"""Compile without LLVM's optimisations, since most programs in the tests run for milliseconds.

The samplers' loops, other processes and tests marked `optimised` compile as they do for a user.
Mark a test that computes for long, or that needs the very digits which another process gives.
"""

from contextvars import ContextVar

from jax._src import compiler

from jfrail.core.compiling import Program, settings

LOOPS = ("jfrail.sampling.chain", "jfrail.study.stack")
QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

is_wanted = False
_is_loop = ContextVar("is_loop", default=False)


def _is_quick():
    return is_wanted and not _is_loop.get()


def install():
    options_for, look_up, in_force = (
        compiler.get_compile_options,
        Program._look_up,
        settings.in_force,
    )

    def quick_options(*arguments, env_options_overrides=None, **named):
        overrides = (env_options_overrides or {}) | (QUICK if _is_quick() else {})
        return options_for(*arguments, env_options_overrides=overrides, **named)

    def noting_loops(self, *arguments):
        token = _is_loop.set(getattr(self.function, "__module__", None) in LOOPS)
        try:
            return look_up(self, *arguments)
        finally:
            _is_loop.reset(token)

    compiler.get_compile_options, Program._look_up = quick_options, noting_loops
    # The two levels round differently, so no cache may serve one in place of the other.
    settings.in_force = lambda: in_force() + ("quick" if _is_quick() else "")
