"""Every target. Importing a module registers those that it has."""

from fuzz import peers, state_files
from fuzz.targets import TARGETS

__all__ = ["TARGETS", "peers", "state_files"]
