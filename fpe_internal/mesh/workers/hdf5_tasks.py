"""What h5py does in a child process."""

from typing import Any

import h5py


def datasets(wanted: list[tuple[str, str]], most: int) -> dict[tuple[str, str], Any]:
    """The arrays with the given files and names. A small file can claim a vast array, so sizes are checked first."""
    arrays = {}
    for path, name in wanted:
        with h5py.File(path, "r", locking=False) as file:
            dataset = file[name]
            if dataset.size > most:
                raise OverflowError((dataset.size, most, "numbers in one array"))
            arrays[path, name] = dataset[()]
    return arrays


def med_meshes(path: str, most: int) -> list[str]:
    """The names of the meshes in a MED file, once it is sure that none claims too many nodes or elements."""

    def check(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (count := int(item.attrs.get("NBR", 0))) > most:
            raise OverflowError((count, most, "nodes or elements"))

    with h5py.File(path, "r", locking=False) as file:
        if "ENS_MAA" not in file:
            return []
        file["ENS_MAA"].visititems(check)
        return list(file["ENS_MAA"])
