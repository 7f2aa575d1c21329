"""Show the progress of passes: as a bar in a terminal or a notebook, and as lines in a log."""

import sys
from typing import Any

_BAR = "[{bar:24}] {percentage:3.0f}% {desc}"
_LOG_STEP = 25  # per cent between the lines of a log


class ProgressBar:
    """A listener for `reporting_to`, with one line for each pass.

    With `terminal`, the line is redrawn in place, once the pass has taken `delay` seconds. The bar is text
    in a notebook too, since a widget needs an extension in the browser.
    """

    def __init__(self, terminal: bool, delay: float = 0.0) -> None:
        self._terminal, self._delay = terminal, delay
        self._shown: tuple[str, int] | None = None
        self._bar: Any = None

    def __call__(self, label: str, share: float) -> None:
        percent = int(100 * share)
        if not self._terminal:
            percent -= percent % _LOG_STEP
        if (label, percent) == self._shown:
            return
        self._shown = (label, percent)
        if self._terminal:
            self._draw(label, percent)
        else:
            print(f"{label}: {percent}%", file=sys.stderr, flush=True)

    def close(self) -> None:
        """End the line of the current pass."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _draw(self, label: str, percent: int) -> None:
        from tqdm import tqdm

        if self._bar is not None and self._bar.desc != label:
            self.close()
        if self._bar is None:
            style: dict[str, Any] = {"bar_format": _BAR, "ascii": "-#", "miniters": 1}
            stream = sys.stdout if _in_notebook() else sys.stderr  # Jupyter paints stderr as a warning
            self._bar = tqdm(desc=label, total=100, initial=percent, delay=self._delay, file=stream, **style)
        if percent < 100:
            self._bar.update(percent - self._bar.n)
        else:
            self._bar.n = percent  # closing draws it
            self.close()


def is_watched() -> bool:
    """Whether a person sees the output as it is written: in a terminal, or in a Jupyter notebook."""
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
