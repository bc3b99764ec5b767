"""The path's files, and from them each customer's segment at every size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Partition
from sojourn.modelling.storage import ModelFiles
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.path import Segmented
from sojourn.models.messages.fitted.fitted import PATH, PATH_ENCODING, PATH_PARAMETERS, Fitted


def path_files(encoding: Encoding, segmented: Segmented) -> ModelFiles:
    """The files of a new path, if there is one."""
    if not segmented.path:
        return {}
    arrays = {f"{name}_{one.size}": values for one in segmented.by_size for name, values in one._asdict().items()}
    return PATH.write(segmented.path) | PATH_ENCODING.write(encoding) | PATH_PARAMETERS.write(arrays)


def kept_path_files(files: Mapping[str, bytes]) -> ModelFiles:
    """Those of an earlier run's files that hold its path."""
    return {file.name: files[file.name] for file in (PATH, PATH_ENCODING, PATH_PARAMETERS) if file.is_in(files)}


@dataclass(frozen=True)
class PathMembers:
    """For each size of the path, a model that places customers, and the labels of its segments."""

    sizes: list[tuple[Fitted, list[str]]]

    @classmethod
    def load(cls, fitted: Fitted, files: Mapping[str, bytes]) -> Self | None:
        """None if the files have no path. The chosen size is that of `fitted`, which may be a refit."""
        if not PATH_PARAMETERS.is_in(files):
            return None
        encoding = PATH_ENCODING.read(files)
        arrays = PATH_PARAMETERS.read(files)
        sizes = []
        for stop in PATH.read(files).stops[::-1]:
            segmentation = Segmentation(*(arrays[f"{name}_{stop.segments}"] for name in Segmentation._fields))
            is_chosen = stop.segments == fitted.segmentation.size
            model = fitted if is_chosen else replace(fitted, encoding=encoding, segmentation=segmentation)
            sizes.append((model, [profile.label for profile in stop.profiles]))
        return cls(sizes)

    def table(self, rows: Partition) -> pd.DataFrame:
        """One shard's part of segmentations.parquet, with a row for each customer at each size."""
        customers = rows["customers"]
        parts = []
        for model, labels in self.sizes:
            segment = model.segments(customers)
            label = pd.array(np.array(labels, object)[segment], "str")
            parts.append(customers[["customer"]].assign(segments=len(labels), segment=segment + 1, label=label))
        return pd.concat(parts, ignore_index=True)
