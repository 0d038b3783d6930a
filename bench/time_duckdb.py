"""Prints the first value and the median seconds of each query in DuckDB, on one thread. One that fails takes `inf`.

Usage: time_duckdb.py FOLDER RUNS QUERY...
"""

import importlib
import math
import re
import statistics
import sys
import threading
import time
from pathlib import Path

LIMIT = 20.0


def main(folder: Path, runs: int, queries: list[str]) -> None:
    # The benchmark installs it on first use, so the type checker cannot rely on it.
    duckdb = importlib.import_module("duckdb")
    connection = duckdb.connect(config={"threads": 1})
    for statement in re.findall(r"CREATE TABLE [^;]*", (folder / "schema.sql").read_text()):
        connection.execute(statement)
    for file in folder.glob("*.csv.gz"):
        connection.execute(f"COPY {file.name.split('.')[0]} FROM '{file}' (HEADER)")
    for query in queries:
        value: object = None
        seconds: list[float] = []
        for _ in range(runs):
            timer = threading.Timer(LIMIT, connection.interrupt)
            timer.start()
            start = time.perf_counter()
            try:
                value = next((row[0] for row in connection.execute(query).fetchall()), None)
            except duckdb.InterruptException:
                value = None
            except duckdb.Error:
                start = -math.inf
            finally:
                timer.cancel()
            seconds.append(time.perf_counter() - start)
        print(repr(value), statistics.median(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
