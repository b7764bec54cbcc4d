"""Passes on what a call prints and logs. The extension imports this when a call first does."""

from __future__ import annotations

import logging

_logger = logging.getLogger("tensord.call")


def show(level: int, text: str) -> None:
    if level:
        _logger.log(level, "%s", text)
    else:
        print(text, end="", flush=True)
