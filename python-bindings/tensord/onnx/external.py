"""Confines a model's external data to its folder."""

from pathlib import Path


def external_path(folder: Path | None, location: str) -> Path:
    """The file that a model names. Raises ValueError unless it is in the folder or below it."""
    if folder is None:
        raise ValueError(f"its data is in the file {location!r}, so import the model by its path")
    try:
        path = (folder / location).resolve()
    except RuntimeError:
        raise ValueError(f"its external data {location!r} is a loop of links") from None
    if not path.is_relative_to(folder.resolve()):
        raise ValueError(f"its external data {location!r} is outside the model's folder")
    if not path.is_file():
        raise ValueError(f"its external data {location!r} is missing")
    return path
