"""A cached property that takes no lock.

In Python 3.11, ``functools.cached_property`` holds one lock for all the instances of a
class. So while one model's property waits for a cluster, a task that asks another model
for the same property would block the thread that the cluster needs.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Computes an attribute on first use, and stores it in the instance."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
