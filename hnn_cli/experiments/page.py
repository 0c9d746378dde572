"""The report: one HTML file that holds its pictures, and what is needed to run it again."""

import base64
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version

from hnn_cli.experiments.sheets import html_text
from hnn_cli.experiments.study import Study, StudyFindings
from hnn_cli.solvers.backend import available_cores
from hnn_cli.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
main { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 3rem; border-bottom: 2px solid #222; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1rem 0.7rem; text-align: right; }
.label { text-align: left; }
.first { border-top: 1px solid #999; }
.wide { overflow-x: auto; white-space: nowrap; }
.note { margin: 0.2rem 0; color: #555; }
.stand-in { padding: 0.5rem 1rem; background: #fff3cd; }
img { display: block; max-width: 100%; margin: 1rem 0; }
"""


def report_page(parts: Sequence[tuple[Study, StudyFindings]], threads: int) -> str:
    title = html_text(parts[0][0].experiment.title if len(parts) == 1 else "The experiments of the HNN paper")
    links = "".join(
        f'<li><a href="#part{at}">{html_text(study.experiment.title)}</a></li>'
        for at, (study, _) in enumerate(parts)
    )
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style></head>\n<body><main>\n<h1>{title}</h1>",
        "<p>In each row the best figure is <b>bold</b> and the second <u>underlined</u>.</p>",
        f"<ul>{links}</ul>" if len(parts) > 1 else "",
    ]
    for at, (study, findings) in enumerate(parts):
        lines += [f'<h2 id="part{at}">{html_text(study.experiment.title)}</h2>', *_section(study, findings)]
    return "\n".join([*lines, "<h2>Versions</h2>", _facts(_versions(threads)), "</main></body>\n</html>\n"])


def _section(study: Study, findings: StudyFindings) -> Iterator[str]:
    if any(subject.stand_in for subject in study.subjects):
        yield '<p class="stand-in">This ran on a stand-in, not on the paper\'s data.</p>'
    yield from (sheet.to_html() for sheet in findings.sheets)
    for plot in findings.plots:
        encoded = base64.b64encode(plot.png).decode()
        yield f'<img alt="{html_text(plot.caption)}" src="data:image/png;base64,{encoded}">'
    settings = asdict(study.experiment) | {"path": study.experiment.path.name}
    if study.subjects:
        settings = {key: value for key, value in settings.items() if key not in ("ranks", "size")}
        settings["noise"] = tuple(
            f"{row.label} ({_plain(asdict(row.spec))})" for row in study.experiment.noise
        )
        settings["cubes"] = tuple(
            f"{cube.paths[0].name} (digest {cube.digest[:12]})" for cube in study.subjects
        )
    yield "<h3>Seed and settings</h3>" + _facts(settings)


def _versions(threads: int) -> dict[str, object]:
    return {
        "hnn": __version__,
        "Python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "matplotlib")},
        "system": f"{platform.system()} {platform.machine()}, {threads} of {available_cores()} cores",
        "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }


def _facts(facts: Mapping[str, object]) -> str:
    rows = (
        f'<tr><th class="label">{key}</th><td class="label">{html_text(_plain(value))}</td></tr>\n'
        for key, value in facts.items()
        if value not in (None, (), {})
    )
    return f"<table>\n{''.join(rows)}</table>"


def _plain(value: object) -> str:
    if isinstance(value, dict):
        value = tuple(f"{key} {own}" for key, own in value.items() if own is not None)
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
