"""The four restoring commands, which differ only in their help and their flags."""

from typing import Any

import click

from hnn_cli.cli import options
from hnn_cli.options.settings import Task


def _command(task: Task, description: str, examples: str) -> click.Command:
    """Returns the command for one task."""

    @click.command(task, help=description, epilog=examples)
    @click.argument("inputs", metavar="IN...", nargs=-1, required=True)
    @options.flags_of(task)
    def command(inputs: tuple[str, ...], **flags: Any) -> None:
        from hnn_cli.cli.restoring import restore

        restore(task, inputs, flags)

    return command


inpaint = _command(
    "inpaint",
    """Fill the missing entries of a cube.

    NaN, ±inf, nodata and whatever --mask marks are missing. Observed entries return bit for bit. Several
    inputs are restored one by one, and -o is then a folder.
    """,
    """\b
Examples:
  hnn inpaint cube.tif
  hnn inpaint cube.mat --mask gaps.mat -o filled.h5 --check
  hnn inpaint cube.tif --sr 0.05 --metrics scores.csv
  hnn inpaint flights/*.hdr -o filled/ --max-memory 4GB""",
)

decloud = _command(
    "decloud",
    """Fill the cloudy pixels of a time series.

    IN is one cube with a date axis, or files, folders, globs or a CSV list of files and dates; for those,
    -o is a folder. Clouds are missing entries, what --mask or --qa marks, and the cloud, haze and shadow that
    the screen finds. All other pixels return bit for bit.
    """,
    """\b
Examples:
  hnn decloud scenes/ --qa s2-scl -o clear/ --preview clear.png
  hnn decloud images/ --mask masks/ --qa landsat-c2 --check
  hnn decloud series.nc --qa s2-scl --max-memory 4GB --resume
  hnn decloud clear.h5 --simulate cloud_masks.h5""",
)

timeseries = _command(
    "timeseries",
    """Make a series without gaps on new dates.

    IN is what decloud takes. It is screened for the clouds that its masks missed, and each new date is
    estimated from the whole series. The output has the input's bands, or the indices of --index. With
    -o NAME.csv it is a table of their means over each feature of --aoi.
    """,
    """\b
Examples:
  hnn timeseries scenes/ --every 10d --index ndvi -o ndvi.nc --preview ndvi.png
  hnn timeseries series.nc --at 2024-05-01,2024-07-15 --distance days.nc
  hnn timeseries items.json --aoi farm.geojson --period 2024 --every month -o farm/
  hnn timeseries scenes/ --aoi fields.gpkg --every 10d --index ndvi,ndre -o fields.csv
  hnn timeseries scenes/ --period 2024-06..2024-08 --composite median -o summer.tif""",
)

denoise = _command(
    "denoise",
    """Remove random noise, impulses, stripes and dead lines.

    Missing entries stay out of the fit, and stay missing unless --fill is given. With --case the noise is
    added first, and the result is scored against IN. Several inputs are restored one by one, and -o is then
    a folder.
    """,
    """\b
Examples:
  hnn denoise cube.tif
  hnn denoise cube.hdr -o clean.tif --residual noise.tif --by band
  hnn denoise cube.tif --stripes-only --float32
  hnn denoise cube.mat --case 3 --method hnn --convention paper
  hnn denoise a.mat b.mat --case 1 --metrics scores.md""",
)
