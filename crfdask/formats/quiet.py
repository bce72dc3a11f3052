"""Silence a library's warnings in one thread. `warnings.catch_warnings` is shared by all."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_silenced = contextvars.ContextVar[tuple[type[Warning], ...]]("silenced", default=())


class _MatchesSilenced(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return category is cls or issubclass(category, _silenced.get())


class _Silenced(Warning, metaclass=_MatchesSilenced):
    """As the category of a filter, it stands for whatever the current thread has silenced."""


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Ignore these warnings here, and nowhere else."""
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    token = _silenced.set((*_silenced.get(), *categories))
    try:
        yield
    finally:
        _silenced.reset(token)
