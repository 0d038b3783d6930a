"""Prints the result and the median seconds of each counting query in DuckDB, on one thread.

Usage: time_duckdb.py FOLDER QUERY...
"""

import importlib
import statistics
import sys
import time
from pathlib import Path


def main(folder: Path, queries: list[str]) -> None:
    # The benchmark installs it on first use, so the type checker cannot rely on it.
    connection = importlib.import_module("duckdb").connect(config={"threads": 1})
    for file in folder.glob("*.csv.gz"):
        table = file.name.split(".")[0]
        connection.execute(
            f"CREATE TABLE {table} AS FROM read_csv(?, types = ['int', 'int'])",
            [str(file)],
        )
    for query in queries:
        seconds: list[float] = []
        for _ in range(3):
            start = time.perf_counter()
            (count,) = connection.execute(query).fetchone()
            seconds.append(time.perf_counter() - start)
        print(count, statistics.median(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
