"""Results as tables: for the terminal, and as CSV, JSON and Markdown."""

from hnn_cli.commands.report.table import Column, Table, json_text, printable, renderer

__all__ = ["Column", "Table", "json_text", "printable", "renderer"]
