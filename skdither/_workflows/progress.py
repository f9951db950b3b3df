"""A progress bar on standard error, for those who ask."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(show: bool, total: int, unit: str) -> Iterator[Callable[[int], object] | None]:
    """Gives the function that advances the bar, or None if there is to be no bar."""
    if not show:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield bar.update
