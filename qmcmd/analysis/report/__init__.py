"""Pages, figures and tables about a run."""

from qmcmd.analysis.report.page import markdown_summary, write_report

__all__ = ["markdown_summary", "write_report"]
