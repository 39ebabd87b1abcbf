"""The version of the package, and that of its stored models."""

__version__ = "0.7.0"
# Raise it whenever fitted attributes change, and migrate older states in ensemble/_storage.py.
FORMAT_VERSION = 7


def check_format(version: int, owner: str) -> None:
    """Refuse a model that a later release stored."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was stored in format version {version}, and the "
            f"installed sklearn-bmm reads versions up to {FORMAT_VERSION}. Upgrade sklearn-bmm."
        )
