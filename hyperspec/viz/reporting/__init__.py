"""A result as one page that needs no network, no script and no hyperspec to read."""

from hyperspec.viz.reporting.page import write_report

__all__ = ["write_report"]
