"""Takes out of Triton's interpreter the work that changes no result, which is over a third of its time."""

import dataclasses
import functools
import importlib.metadata

# The parts that are replaced are private, so any other Triton is left as it is.
_KNOWN_VERSION = "3.9."


def _is_known():
    try:
        return importlib.metadata.version("triton").startswith(_KNOWN_VERSION)
    except importlib.metadata.PackageNotFoundError:
        return False


@functools.cache
def speed_up():
    """Call it once TRITON_INTERPRET is set."""
    if not _is_known():
        return
    from triton.runtime import interpreter

    # Each 32-bit sum is worked out again in 64 bits, for an assertion that is dropped outside Triton's debug mode.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)

    # Each call of a device function swaps in the interpreter's language anew. Once a launch and module is enough.
    patch_language, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_language_once(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch_language(function)

    def launch_afresh(*arguments, **constants):
        patched.clear()
        return launch(*arguments, **constants)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_language_once, launch_afresh
