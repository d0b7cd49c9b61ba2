"""Loading TensorFlow quickly and without its start-up noise."""

import importlib
import os
import sys
import tempfile
import threading

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = min(_CORES, 8)
"""Blocks or tiles worked on at once. Each costs memory, and past this the interpreter is the limit."""
_LOADING = threading.Lock()


def load_tensorflow() -> None:
    """Import TensorFlow unless it is loaded. Safe from several threads."""
    with _LOADING:
        if "tensorflow" not in sys.modules:
            _import_quietly()


def _import_quietly() -> None:
    """Its native code writes past `sys.stderr`, so the descriptor itself is diverted."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Compile the smoother's loops whole; by default XLA dispatches every operation of every frame.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=999999"
    )
    # Nothing here uses Keras, and asking for the legacy package keeps TensorFlow from importing it.
    hide_keras = "TF_USE_LEGACY_KERAS" not in os.environ
    if hide_keras:
        os.environ["TF_USE_LEGACY_KERAS"] = "1"
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as noise:
        os.dup2(noise.fileno(), 2)
        try:
            tf = importlib.import_module("tensorflow")
            tf.get_logger().setLevel("ERROR")
            tf.function(lambda x: x + 1, jit_compile=True, autograph=False)(tf.constant(0.0))
        except Exception:
            noise.seek(0)
            os.write(terminal, noise.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            if hide_keras:
                del os.environ["TF_USE_LEGACY_KERAS"]
