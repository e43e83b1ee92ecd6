"""`tw.load`: from a saved file to the fit of the model that wrote it."""

import os
from pathlib import Path
from typing import Any

from tractwise.errors import InputError
from tractwise.models import regression
from tractwise.models.gce import model as gce
from tractwise.models.panel import model as panel
from tractwise.results.storage import read_record

_RESTORERS = {"regression": regression.restore, "panel": panel.restore, "gce": gce.restore}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `fit.save` wrote. Nothing in the file is run as code."""
    record = read_record(Path(path))
    try:
        return _RESTORERS[record.fields["kind"]](record)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or from a newer Tractwise: {error!r} in its specification.") from error
