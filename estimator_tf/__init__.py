"""Recovers a planet's incoherent light from a history of photon counts and mirror commands.

The `hcil-estimate` command and its files are the public interface. Importing this package does not
load TensorFlow, and its modules may change.
"""

from hcil_sim._version import __version__

__all__ = ["__version__"]
