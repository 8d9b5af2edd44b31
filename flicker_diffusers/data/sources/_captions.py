"""Captions from the tables in a folder of pictures."""

from pathlib import Path
from typing import Any

from ..decoders import kind_of
from ..records import Notes, pick_column
from ..settings import DataSettings
from ._containers import File, on_disk, walk
from ._rows import Finder, cell_of, columns_of, file_column, is_metadata, read_rows


def _texts(cell: Any, table: File, name: str) -> list[str]:
    values = cell if isinstance(cell, list) else [cell]
    if any(isinstance(value, (list, dict, bytes)) for value in values):
        raise ValueError(f"The caption of {name} in {table.path} is not text. Give a text, or a list of texts.")
    texts = [str(value).strip() for value in values if value is not None]
    return [text for text in texts if text]


def read_captions(root: Path, column: str, settings: DataSettings, notes: Notes) -> dict[Path, list[str]]:
    files = [on_disk(root, parts) for parts in walk(root, own_outputs=False)]
    pictures = [file for file in files if kind_of(file.name) == "pictures"]
    tables = [file for file in files if is_metadata(file.name)]
    if not tables:
        raise ValueError(f"{root} has no metadata.csv or .jsonl. Add one, with the columns file_name and {column}.")

    find = Finder(pictures)
    listed: dict[File, list[str]] = {}
    for table in tables:
        rows = read_rows(table, settings, notes)
        if not rows:
            continue
        columns = columns_of(rows)
        names = file_column(columns, settings)
        captions = pick_column(column, columns, (), "caption_column")
        for row in rows:
            name = str(cell_of(row, names, table) or "")
            if (picture := find(table, name)) is None:
                notes.add("The metadata lists pictures that were not found: {}.", name or "an empty name")
                continue
            listed.setdefault(picture, []).extend(_texts(cell_of(row, captions, table), table, name))
    if not listed:
        raise ValueError(
            f"{root / tables[0].path} captions none of the {len(pictures):,} pictures in {root}. Give each a row, "
            "with its path from that table's folder and its caption."
        )

    for picture in pictures:
        if picture not in listed:
            notes.add("These are not in the metadata, and are left out: {}.", picture.path)
        elif not listed[picture]:
            notes.add("These have an empty caption: {}.", picture.path)
    return {root / picture.path: listed[picture] or [""] for picture in pictures if picture in listed}
