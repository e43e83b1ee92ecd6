"""`tw.load`: from a saved file to the fit of the model that wrote it."""

import os
from pathlib import Path
from typing import Any

from tractwise.errors import InputError
from tractwise.models.gce import model as gce
from tractwise.models.panel import model as panel
from tractwise.models.regression import model as regression
from tractwise.storage.saved_file import FAULTS, read_record
from tractwise.weights.contiguity import as_contiguity

_RESTORERS = {"regression": regression.restore, "panel": panel.restore, "gce": gce.restore}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `fit.save` wrote. Nothing in the file is run as code, and no other file is opened."""
    record = read_record(Path(path))
    try:
        # Any other text would be opened as a weights file when predicting.
        if not (isinstance(rule := record.fields.get("rule"), dict | None) or as_contiguity(rule)):
            raise ValueError(f"unknown rule for the weights, {rule!r}")
        return _RESTORERS[record.fields["kind"]](record)
    except FAULTS as error:
        raise InputError(f"{path} is damaged, or from a newer Tractwise: {error!r} in its specification.") from error
