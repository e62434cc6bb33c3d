"""The record that lets a killed scan resume: a line of JSON for each finished point."""

import dataclasses
import json
import os
from pathlib import Path

from ocp.errors import InputError
from ocp.files import StrPath, writable_folder, write_atomically
from ocp.studies.scan_point import ScanPoint

FORMAT_VERSION = 1
_NAME = "points.jsonl"


class Journal:
    """The first line identifies the scan, so that results of two scans are never mixed."""

    def __init__(self, folder: StrPath, fingerprint: str) -> None:
        self.path = writable_folder(folder) / _NAME
        header = {"format_version": FORMAT_VERSION, "scan": fingerprint}
        if not self.path.exists():
            write_atomically(self.path, json.dumps(header) + "\n")
        try:
            content = self.path.read_bytes()
            *lines, torn = content.split(b"\n")
            first, *rows = map(json.loads, lines)
            self.points = (
                {row.pop("index"): ScanPoint(**row) for row in rows} if first == header else None
            )
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise InputError(
                f"{self.path}: not a readable record of a scan. Choose another folder."
            ) from None
        if self.points is None:
            raise InputError(
                f"{folder}: holds the results of another scan (a different "
                "model, range or tolerance). "
                "Choose another folder."
            )
        if torn:  # the scan was killed in the middle of a line
            write_atomically(self.path, content.removesuffix(torn))

    @staticmethod
    def exists(folder: StrPath) -> bool:
        return (Path(folder) / _NAME).exists()

    def finished(self) -> dict[int, ScanPoint]:
        """A point that ran out of time is tried again."""
        return {index: point for index, point in (self.points or {}).items() if not point.timed_out}

    def add(self, index: int, point: ScanPoint) -> None:
        row = {"index": index, **dataclasses.asdict(point)}
        del row["value"]  # only optimised points are recorded
        try:
            with self.path.open("ab") as file:
                file.write(json.dumps(row).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Mend "
                "that, and run again to resume."
            ) from None
