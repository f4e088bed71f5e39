"""An error in a Python callback reaches the caller as XLA's text, pages long. Give back the error, or its gist."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from uuid import uuid4

CALLBACK = "CpuCallback error"  # how XLA begins its text
LAST_ERROR = re.compile(r"^[\w.]*(?:Error|Exception)\b.*", re.MULTILINE)
KEPT = 8  # errors, of runs in several threads. Under the user's own jit none is ever collected.

_raised: deque[tuple[str, BaseException]] = deque(maxlen=KEPT)


@contextmanager
def remembered() -> Iterator[None]:
    """Inside a callback of ours. The label finds the error again."""
    try:
        yield
    except BaseException as error:
        label = uuid4().hex
        _raised.append((label, error))
        notes = " ".join(getattr(error, "__notes__", ()))
        raise RuntimeError(f"{error!r}. {notes} [{label}]") from None


@contextmanager
def explained() -> Iterator[None]:
    """Round a call of compiled code."""
    try:
        yield
        return
    except (RuntimeError, ValueError) as error:
        text = str(error)
        original = next((own for label, own in list(_raised) if label in text), None)
        if original is None and CALLBACK not in text:
            raise
        kind = type(error)
    # Raised out here, so that XLA's text is not shown as its context.
    if original is not None:
        raise original
    gist = (LAST_ERROR.findall(text) or text.splitlines())[-1]
    raise kind(
        f"An error was raised inside log_likelihood, or the prior's transform: {gist:.300}\n"
        "Where the model cannot be computed, return -inf or NaN, which rules that point out. "
        "For a solver of diffrax, optimistix or lineax, pass throw=False, and do that where its result is a failure. "
        "Any checkpoint is kept."
    )
