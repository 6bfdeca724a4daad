"""How a sync class reuses the methods of its async counterpart, with their signatures and docstrings."""

from __future__ import annotations

import functools
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, cast

if TYPE_CHECKING:
    from typing_extensions import Self

P = ParamSpec("P")
T = TypeVar("T")
Wrapped = TypeVar("Wrapped")
Inner = TypeVar("Inner")
Inner_co = TypeVar("Inner_co", covariant=True)


class Facade(Generic[Inner_co]):
    """The base of every sync class. It wraps an object of the async counterpart."""

    _inner: Inner_co

    @classmethod
    def _of(cls, inner: Any) -> Self:
        facade = cls.__new__(cls)
        facade._inner = inner
        return facade

    def __repr__(self) -> str:
        return repr(self._inner)


def finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine to its end with no event loop. On the blocking runtime, a coroutine never suspends."""
    try:
        coroutine.send(None)
        coroutine.throw(TypeError("a callback that awaits needs the async client"))
    except StopIteration as finished:
        return cast(T, finished.value)
    raise RuntimeError("a callback suspended the sync client")


def blocking(
    method: Callable[Concatenate[Inner, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Facade[Inner], P], T]:
    return blocking_as(lambda result: result, method)


def blocking_as(
    wrap: Callable[[T], Wrapped], method: Callable[Concatenate[Inner, P], Coroutine[Any, Any, T]]
) -> Callable[Concatenate[Facade[Inner], P], Wrapped]:
    """Like `blocking`, for a method that returns an async object. `wrap` makes that object's sync counterpart."""

    @functools.wraps(method)
    def call(self: Facade[Inner], /, *args: P.args, **kwargs: P.kwargs) -> Wrapped:
        return wrap(finish(method(self._inner, *args, **kwargs)))

    return call
